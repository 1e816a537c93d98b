"""The text by which a checkpoint knows a part of a run. It is part of the stored format, so no rename may change it."""

from functools import cache
from typing import Any

import numpy as np

_PLAIN = (str, int, float, range, type(None), np.number, np.bool_)


def key_text(value: Any) -> str:
    """Spell plain data as Python does, and any other object as the `stored_as` of its own class says.

    `stored_as = "Rung(level, share=step_size)"` gives `Rung(level=1.5, share=0.4)`, from the attributes `level` and
    `step_size`. Attributes that it does not list are no part of the key.
    """
    if isinstance(value, _PLAIN):
        return repr(value)
    if type(value) is tuple:
        return f"({', '.join(map(key_text, value))}{',' * (len(value) == 1)})"
    if type(value) is list:
        return f"[{', '.join(map(key_text, value))}]"
    if type(value) is dict:
        return "{" + ", ".join(f"{key_text(key)}: {key_text(item)}" for key, item in value.items()) + "}"
    if "stored_as" not in vars(type(value)):
        raise TypeError(f"{type(value).__name__} has no stored_as, so it cannot name a part of a checkpoint")
    name, fields = _parsed(type(value).stored_as)
    return f"{name}({', '.join(f'{stored}={key_text(getattr(value, attribute))}' for stored, attribute in fields)})"


@cache
def _parsed(stored_as: str) -> tuple[str, list[tuple[str, str]]]:
    """The stored name of a class, and each stored field with the attribute that holds it."""
    name, _, listed = stored_as.removesuffix(")").partition("(")
    fields = (field.split("=") for field in listed.split(", ") if field)
    return name, [(names[0], names[-1]) for names in fields]
