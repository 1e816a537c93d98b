"""The arrays of the test double for CuPy. They hold host memory, but behave as if the host could not see it."""

import inspect
import operator
import re
import types
from collections import Counter

import numpy as np

transfers = Counter()  # bytes "to host" and "to device"
work = Counter()  # "launches" of any kernel, fill or copy to the device, and "waits" for the device, and "uploads"
compiled = set()  # the operations and types for which CuPy would compile a kernel of its own
capture = types.SimpleNamespace(launches=None)  # those of a graph that is being captured
_NEED_NO_KERNEL = "zeros", "ndarray.copy", "matmul", "fft.rfft", "fft.irfft"


def count_operation(name=None, *operands):
    """Note work of CuPy's own. It allocates, which a graph cannot repeat."""
    assert capture.launches is None, f"{name} was called while a graph was being captured"
    work["launches"] += 1
    if name and name not in _NEED_NO_KERNEL:
        compiled.add((name, *(x.dtype.char for x in operands if isinstance(x, np.ndarray))))


class RealCuPy:
    """The installed CuPy, against which every name and call is checked. Without it, nothing is."""

    modules = None

    @classmethod
    def check(cls, module, path, *arguments, call=True, **keywords):
        if cls.modules is None:
            return
        target = operator.attrgetter(path)(cls.modules[module])
        if isinstance(target, cls.modules["cupy"].ufunc):
            assert not call or len(arguments) == target.nin, f"{path} takes {target.nin} arguments"
            return
        try:
            signature = inspect.signature(target)
        except (TypeError, ValueError):  # compiled without one
            return
        if call:
            signature.bind(*arguments, **keywords)


def unwrap(value):
    if isinstance(value, ndarray):
        return value.hidden
    if isinstance(value, np.ndarray):
        raise TypeError("a host array was mixed with device arrays")
    if isinstance(value, list | tuple):
        return type(value)(map(unwrap, value))
    return value


def wrap(value):
    return ndarray(np.asarray(value)) if isinstance(value, np.ndarray | np.generic) else value


def on_device(function, module, path, *first):
    def call(*arguments, **keywords):
        RealCuPy.check(module, path, *first, *arguments, **keywords)
        with np.errstate(all="ignore"):
            returned = function(*unwrap(arguments), **{key: unwrap(value) for key, value in keywords.items()})
        operands = unwrap((*first, *arguments))
        if path == "ndarray.fill":
            count_operation(path if arguments != (0,) else None)  # which is a memset
        elif _is_computed(returned, operands):
            assert capture.launches is None, f"{path} allocates while a graph is being captured"
            if path != "empty":
                count_operation(path, *operands)
        return wrap(returned)

    return call


def _is_computed(returned, arguments):
    """Views cost nothing."""
    arrays = [argument for argument in arguments if isinstance(argument, np.ndarray)]
    return isinstance(returned, np.ndarray | np.generic) and not any(
        np.may_share_memory(returned, own) for own in arrays
    )


def to_host(array):
    assert capture.launches is None, "the host waits while a graph is being captured"
    transfers["to host"] += array.hidden.nbytes
    work["waits"] += 1
    return array.hidden.copy()


class ndarray:
    __array_ufunc__ = None  # so that NumPy's operators give way to ours, and its functions refuse

    def __init__(self, hidden):
        self.hidden = hidden

    def __array__(self, *_, **__):
        raise TypeError("implicit conversion of a device array to NumPy")

    def __getattr__(self, name):
        if name.startswith("__") or name in ("ctypes", "flat", "tolist", "item", "get", "tobytes"):
            raise AttributeError(f"{name} would reach device memory from the host")
        RealCuPy.check("cupy", f"ndarray.{name}", call=False)
        if name == "data":
            return types.SimpleNamespace(ptr=self.hidden.ctypes.data)
        returned = getattr(self.hidden, name)
        return (
            on_device(returned, "cupy", f"ndarray.{name}", self)
            if isinstance(returned, types.BuiltinMethodType)
            else wrap(returned)
        )

    def __getitem__(self, index):
        returned = self.hidden[unwrap(index)]
        if isinstance(returned, np.ndarray) and returned.size and _is_computed(returned, [self.hidden]):
            count_operation("take", self.hidden)
        return wrap(returned)

    def __setitem__(self, index, value):
        if isinstance(value, list | tuple):
            raise TypeError("a host sequence was assigned to a device array")
        target, value = self.hidden[unwrap(index)], unwrap(value)
        is_view = np.may_share_memory(target, self.hidden)
        is_alike = isinstance(value, np.ndarray) and (value.size, value.dtype) == (target.size, target.dtype)
        is_memcpy = is_view and is_alike and value.flags.c_contiguous and target.flags.c_contiguous
        count_operation(None if is_memcpy else "copy" if is_view else "scatter", self.hidden, value)
        self.hidden[unwrap(index)] = value

    def __len__(self):
        return len(self.hidden)

    def __iter__(self):
        return (self[n] for n in range(len(self)))

    def __bool__(self):
        return bool(to_host(self))

    def __int__(self):
        return int(to_host(self))

    def __float__(self):
        return float(to_host(self))


def _operator(name):
    def method(self, *others):
        if any(isinstance(other, list | tuple) for other in others):
            raise TypeError("a host sequence was mixed with device arrays")
        count_operation(re.sub("^__[ri](?!nvert)", "__", name), self.hidden, *unwrap(others))
        with np.errstate(all="ignore"):
            return wrap(getattr(self.hidden, name)(*unwrap(others)))

    return method


for _name in ("add", "sub", "mul", "truediv", "pow", "and", "or"):
    for _form in ("", "r", "i"):
        setattr(ndarray, f"__{_form}{_name}__", _operator(f"__{_form}{_name}__"))
for _name in ("neg", "abs", "invert", "lt", "le", "gt", "ge", "eq", "ne"):
    setattr(ndarray, f"__{_name}__", _operator(f"__{_name}__"))
