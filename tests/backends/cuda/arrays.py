"""The arrays of the test double for CuPy. They hold host memory, but behave as if the host could not see it."""

import inspect
import operator
import types
from collections import Counter

import numpy as np

transfers = Counter()  # bytes "to host" and "to device"
work = Counter()  # "launches" of any kernel, fill or copy to the device, and "waits" for the device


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
        work["launches"] += path != "empty" and _is_computed(returned, unwrap((*first, *arguments)))
        return wrap(returned)

    return call


def _is_computed(returned, arguments):
    """Views cost nothing."""
    arrays = [argument for argument in arguments if isinstance(argument, np.ndarray)]
    return isinstance(returned, np.ndarray | np.generic) and not any(
        np.may_share_memory(returned, own) for own in arrays
    )


def to_host(array):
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
        returned = getattr(self.hidden, name)
        return (
            on_device(returned, "cupy", f"ndarray.{name}", self)
            if isinstance(returned, types.BuiltinMethodType)
            else wrap(returned)
        )

    def __getitem__(self, index):
        returned = self.hidden[unwrap(index)]
        work["launches"] += isinstance(returned, np.ndarray) and _is_computed(returned, [self.hidden])
        return wrap(returned)

    def __setitem__(self, index, value):
        if isinstance(value, list | tuple):
            raise TypeError("a host sequence was assigned to a device array")
        work["launches"] += 1
        self.hidden[unwrap(index)] = unwrap(value)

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
        work["launches"] += 1
        with np.errstate(all="ignore"):
            return wrap(getattr(self.hidden, name)(*unwrap(others)))

    return method


for _name in ("add", "sub", "mul", "truediv", "pow", "and", "or"):
    for _form in ("", "r", "i"):
        setattr(ndarray, f"__{_form}{_name}__", _operator(f"__{_form}{_name}__"))
for _name in ("neg", "abs", "invert", "lt", "le", "gt", "ge", "eq", "ne"):
    setattr(ndarray, f"__{_name}__", _operator(f"__{_name}__"))
