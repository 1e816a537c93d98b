"""The text by which a checkpoint knows a part of a run. It is part of the stored format, so no rename may change it."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

_PLAIN = (str, int, float, range, type(None), np.number, np.bool_)
_Class = TypeVar("_Class", bound=type)
SPELLINGS: dict[type, tuple[str, dict[str, str]]] = {}  # the stored name, and the attribute of each stored field


class Spelled(NamedTuple):
    """The spelling of an object whose `stored` property chooses it."""

    name: str
    fields: dict[str, Any]


def stored_as(text: str) -> Callable[[_Class], _Class]:
    """Give a class its spelling in keys. Attributes that the text does not list are no part of a key.

    "Rung(level, share=step_size)" gives `Rung(level=1.5, share=0.4)`, from the attributes `level` and `step_size`.
    """
    name, _, listed = text.removesuffix(")").partition("(")
    fields = [field.split("=") for field in listed.split(", ") if field]

    def register(cls: _Class) -> _Class:
        SPELLINGS[cls] = name, {names[0]: names[-1] for names in fields}
        return cls

    return register


def key_text(value: Any) -> str:
    """Spell plain data as Python does, and any other object as `stored_as` said for its own class."""
    if isinstance(value, _PLAIN):
        return repr(value)
    if type(value) is tuple:
        return f"({', '.join(map(key_text, value))}{',' * (len(value) == 1)})"
    if type(value) is list:
        return f"[{', '.join(map(key_text, value))}]"
    if type(value) is dict:
        return "{" + ", ".join(f"{key_text(key)}: {key_text(item)}" for key, item in value.items()) + "}"
    if type(value) in SPELLINGS:
        name, attributes = SPELLINGS[type(value)]
        fields = {stored: getattr(value, attribute) for stored, attribute in attributes.items()}
    elif hasattr(value, "stored"):
        name, fields = value.stored
    else:
        raise TypeError(f"{type(value).__name__} has no stored_as, so it cannot name a part of a checkpoint")
    return f"{name}({', '.join(f'{stored}={key_text(item)}' for stored, item in fields.items())})"
