"""Descriptions as plain tables and back. In study files and saved results, `kind` is the class and the other keys
are its arguments. Reading is forgiving about letter case and numbers in quotes."""

import dataclasses
import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any, get_args

from gpufk.base import checks

from . import constraints, distributions, laws, loads, methods, models, quantities
from .matrices import Matrix

Kinds = Mapping[str, Callable[..., Any]]


def _by_name(*classes: type) -> dict[str, Callable[..., Any]]:
    return {cls.__name__: cls for cls in classes}


def _subclasses(base: type) -> list[type]:
    children: list[type] = base.__subclasses__()
    return [descendant for child in children for descendant in (child, *_subclasses(child))]


_MODEL_CLASSES = [getattr(models, name) for name in models.__all__ if name not in ("Model", "Link")]
MODELS: Kinds = _by_name(*_MODEL_CLASSES) | {
    f"{cls.__name__}.from_structure": cls.from_structure for cls in _MODEL_CLASSES if hasattr(cls, "from_structure")
}
NOISES: Kinds = _by_name(*_subclasses(loads.Noise)) | {
    "WhiteNoise.from_psd": loads.WhiteNoise.from_psd,
    "Record.read": loads.Record.read,
    "PSDTable.read": loads.PSDTable.read,
}
METHODS = _by_name(*get_args(methods.Method))
QUANTITIES = _by_name(
    *(
        cls
        for cls in _subclasses(quantities.Quantity)
        if cls.__name__[0] != "_" and cls.__module__ == quantities.__name__
    )
)
_UNCERTAIN = _by_name(distributions.Normal, distributions.Uniform, distributions.Lognormal, distributions.Derived)
_CONSTRAINTS = _by_name(constraints.Clamp, constraints.Impact, constraints.Angle)
_LAWS = _by_name(*(getattr(laws, name) for name in laws.__all__ if name != "Law"))
NAMED_BY_USERS = ("equations", "parameters", "loads", "start", "outputs")  # tables whose keys keep their letter case
_FUNCTIONALS = _by_name(quantities.Functional)
_EXPRESSIONS = {"of", "other", "final", "integral", "force", "envelope", "dx", "dy", "equations", "reward", "cost"}
_WORDS = {"scheme", "solver", "backend", "precision", "side", "calculus", "unit"}
_NAMES = {"state", "position", "velocity", "on", "wrt"}
_DESCRIBED: dict[str, Kinds] = {
    "noise": {**NOISES, **_UNCERTAIN},
    "loads": {**NOISES, **_UNCERTAIN},
    "of": _FUNCTIONALS,
    "other": _FUNCTIONALS,
    "quantity": QUANTITIES,
    "constraints": _CONSTRAINTS,
    "links": {**_LAWS, "Link": models.Link},
    "law": _LAWS,
}
_FREQUENCY_UNITS = {"hz": "Hz", "rad/s": "rad/s"}
_TRUTHS = {"true": True, "false": False}
# A key that only the other constructor has.
_CONSTRUCTORS = {"period": ".from_structure", "path": ".read"} | dict.fromkeys(("sides", "per", "value"), ".from_psd")


def describe(description: Any, *, in_full: bool = False) -> Any:
    """A table from which `build` makes an equal description. `in_full` it has the defaults of later arguments too."""
    if isinstance(description, tuple):
        return [describe(part, in_full=in_full) for part in description]
    if isinstance(description, Mapping):
        return {name: describe(value, in_full=in_full) for name, value in description.items()}
    if isinstance(description, Matrix):
        return description.described()
    if not dataclasses.is_dataclass(description):
        return description
    arguments = {
        field.name: describe(value, in_full=in_full)
        for field in dataclasses.fields(description)
        if field.init
        and (value := getattr(description, field.name)) is not None
        and (in_full or not (field.metadata and value == field.default))
    }
    return (
        arguments
        if isinstance(description, quantities.Functional)
        else {"kind": type(description).__name__} | arguments
    )


def lower_keys(table: Any, what: str) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise TypeError(f"{what} must be a table of keys and values, got {checks.brief(table)}")
    lowered: dict[str, Any] = {}
    for key, value in table.items():
        if (name := str(key).strip().lower()) in lowered:
            raise ValueError(f"{checks.brief(name)} is given twice, in different letter case: keep one")
        lowered[name] = value
    return lowered


def require_known(keys: Iterable[str], known: Iterable[str], owner: str) -> None:
    known = list(known)
    for key in keys:
        if key not in known:
            raise ValueError(
                f"unknown key {checks.brief(key)}{checks.suggestion(key, known)}: {owner} takes {checks.listing(known)}"
            )


def build(table: Any, kinds: Kinds) -> Any:
    arguments = lower_keys(table, "each entry")
    name = _kind(arguments, kinds)
    parameters = _parameters(kinds[name], kinds[name.split(".")[0]])
    require_known(arguments, parameters, name)
    if missing := [key for key, p in parameters.items() if p.default is p.empty and key not in arguments]:
        raise ValueError(f"{name} needs {checks.listing(missing)}")
    as_written = getattr(kinds[name], "_AS_WRITTEN", ())
    return kinds[name](**{key: one if key in as_written else read_argument(key, one) for key, one in arguments.items()})


@cache
def _parameters(maker: Any, cls: Any) -> dict[str, inspect.Parameter]:
    parameters = dict(inspect.signature(cls.__init__ if maker is cls else maker).parameters)
    parameters.pop("self", None)
    if not parameters.pop("others", None):  # from_structure passes these on to the class
        return parameters
    inherited = _parameters(cls, cls).items()
    return {key: p for key, p in inherited if key not in ("bound", "damping", "stiffness")} | parameters


def _plain(text: Any) -> str:
    return re.sub(r"[\s_-]", "", str(text).lower())


def _kind(arguments: dict[str, Any], kinds: Kinds) -> str:
    """Takes `kind` out of the arguments."""
    classes = [name for name in kinds if "." not in name]
    public = [name for name in classes if name != "Derived"]
    given = arguments.pop("kind", classes[0] if len(classes) == 1 else "Link" if "law" in arguments else None)
    if given is None:
        raise ValueError(f"kind is missing: it may be {checks.listing(public, 'or')}")
    alike = (name for name in kinds if _plain(name) == _plain(given))
    name = given if given in classes else next(alike, None) or checks.choice("kind", given, public)
    others = (name + _CONSTRUCTORS[key] for key in arguments if key in _CONSTRUCTORS)
    return next((other for other in others if other in kinds), name)


def read_argument(key: str, value: Any) -> Any:
    """An argument from a study file, as its class takes it. One that is read already stays as it is."""
    if isinstance(value, checks.Description) or (type(value) is float and key not in _EXPRESSIONS):
        return value
    if isinstance(value, Mapping) and key in (*NAMED_BY_USERS, "drawn"):
        return {name: read_entry(key, item, f"{key}.{name}") for name, item in value.items()}
    if isinstance(value, list) and key in ("start", "constraints"):
        return [read_entry(key, item, key) for item in value]
    return read_entry(key, value, key)


def read_entry(key: str, value: Any, label: str) -> Any:
    """One value of the argument `key`, which messages call `label`."""
    if isinstance(value, Mapping) and key in _DESCRIBED:
        return build(value, _DESCRIBED[key])
    if isinstance(value, Mapping) and key == "start":
        return build(value, _UNCERTAIN)
    if key == "quantity":
        raise TypeError(f'{label} must be a table, such as {{kind = "Mean", of = "y**2", times = 4}}')
    if isinstance(value, list) and key in ("noise", "loads", "links"):
        return [read_entry(key, term, label) for term in value]
    if key in ("path", "name", "component"):
        return value
    if isinstance(value, str) and key in _NAMES:
        return value.strip()
    if key == "states":
        names = value.split(",") if isinstance(value, str) else value
        return [read_entry("state", name, label) for name in names] if isinstance(names, list) else value
    if key in ("brownian_limit", "rare", "resample", "p_delta", "hertz"):
        return _TRUTHS.get(value.strip().lower(), value) if isinstance(value, str) else value
    if key == "values" and isinstance(value, list):
        return [item if isinstance(item, str) and "db" in item.lower() else read_numbers(label, item) for item in value]
    if key in _EXPRESSIONS:
        return repr(value) if type(value) in (int, float) else value
    if isinstance(value, str) and key in _WORDS:
        return value.strip().lower().replace("itô", "ito")
    if isinstance(value, str) and key == "per":
        return _FREQUENCY_UNITS.get(value.strip().lower(), value)
    return read_numbers(label, value)


def read_numbers(key: str, value: Any) -> Any:
    """A value with its numbers read, and with the distributions that stand for some of them."""
    if isinstance(value, list):
        return [read_numbers(key, item) for item in value]
    if isinstance(value, Mapping) and any(str(name).strip().lower() == "kind" for name in value):
        return build(value, _UNCERTAIN)
    return numbers(key, value)


def numbers(key: str, value: Any) -> Any:
    """A value with the numbers in quotes read as numbers."""
    if isinstance(value, list):
        return [numbers(key, item) for item in value]
    if not isinstance(value, str):
        return value
    text = value.strip().replace("−", "-").replace("∞", "inf")
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    if re.search(r"\d,\d", text):
        raise ValueError(
            f"{key} = {checks.brief(value)} has a comma, which could mark decimals, thousands or a list: "
            "write 0.25, 1000 or [1, 2]"
        )
    raise ValueError(f"{key} must be a number, got {checks.brief(value)}")
