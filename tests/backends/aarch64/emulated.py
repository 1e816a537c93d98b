"""A backend whose kernels are built for aarch64 and run under qemu-user. A launch sends its arrays there and back."""

import subprocess
from pathlib import Path

import numpy as np

from gpufk.backends import Backend
from gpufk.backends.compiler import Compiler
from gpufk.backends.sources import signatures, source_of


def _call(number, name, signature):
    declarations = (parameter.declaration.removesuffix(parameter.name) for parameter in signature.parameters)
    arguments = (
        f"({kind})given[{n}]" if "*" in kind else f"*({kind}*)given[{n}]" for n, kind in enumerate(declarations)
    )
    return f"    if (kernel == {number}) {name}(0, count, {', '.join(arguments)});\n"


class _Module:
    def __init__(self, source, program):
        self.signatures = signatures(source)
        calls = "".join(_call(number, *kernel) for number, kernel in enumerate(self.signatures.items()))
        whole = f"{source}\nvoid call(int kernel, int count, void** given) {{\n{calls}}}\n"
        command = ["-static" if word == "-shared" else word for word in Compiler().command]
        server = Path(__file__).with_name("server.h").read_text()
        subprocess.run([*command, "-x", "c++", "-", "-o", program], input=whole + server, text=True, check=True)
        self.process = subprocess.Popen(["qemu-aarch64", program], stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def launch(self, kernel, count, width, *arguments):
        pairs = list(zip(self.signatures[kernel].parameters, arguments, strict=True))
        contents = [np.asarray(argument, parameter.dtype).tobytes() for parameter, argument in pairs]
        heading = [list(self.signatures).index(kernel), count, len(contents), *map(len, contents)]
        self.process.stdin.write(np.array(heading, np.int64).tobytes() + b"".join(contents))
        self.process.stdin.flush()
        for (parameter, argument), content in zip(pairs, contents, strict=True):
            returned = np.frombuffer(self.process.stdout.read(len(content)), parameter.dtype)
            if parameter.is_pointer and not parameter.declaration.startswith("const"):
                argument[...] = returned.reshape(argument.shape)


class Emulated(Backend):
    """CXX and GPUFK_CXXFLAGS must name the cross compiler and its target."""

    name = "cpu"

    def __init__(self, directory):
        self._directory, self._modules = directory, {}

    def module(self, file, prelude=""):
        if (file, prelude) not in self._modules:
            self._modules[file, prelude] = _Module(source_of(file, prelude), self._directory / str(len(self._modules)))
        return self._modules[file, prelude]

    def close(self):
        for module in self._modules.values():
            module.process.communicate()
            assert module.process.returncode == 0
