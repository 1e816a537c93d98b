"""Every public argument is explained where `help` and the API reference show it."""

import inspect
import re

import pytest

import gpufk as fk


def is_a_method(member):
    return inspect.isroutine(member) and callable(member)


def public_callables():
    for name in fk.__all__:
        if callable(thing := getattr(fk, name)):
            yield name, thing
        for member, method in inspect.getmembers(thing, is_a_method) if inspect.isclass(thing) else ():
            is_a_lists = issubclass(thing, list) and hasattr(list, member)
            if not (member.startswith("_") or is_a_lists) and (getattr(method, "__module__", None) or "").startswith(
                "gpufk"
            ):
                yield f"{name}.{member}", method


def unexplained(thing):
    """An argument counts if it stands in backticks, or before the colon of an entry such as `a, b: ...`."""
    text = thing.__doc__
    assert text and not text.startswith(f"{thing.__name__}("), "it has no docstring, or only that of a dataclass"
    entries = ", ".join(re.findall(r"^ *([\w, ]+): ", text, re.MULTILINE)).split(", ")
    is_exception = inspect.isclass(thing) and issubclass(thing, Exception)
    arguments = [] if is_exception else inspect.signature(thing).parameters
    return [name for name in arguments if name not in ("self", *entries) and f"`{name}`" not in text and name[0] != "_"]


PUBLIC = dict(public_callables())


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_is_in_its_docstring(name):
    assert unexplained(PUBLIC[name]) == []


def test_a_passing_mention_does_not_count():
    def shake(first, second, third, time):
        """Shake `first` for a time.

        second: how hard.
        """

    assert unexplained(shake) == ["third", "time"]
