"""Names that users choose, and the tables that they are the keys of."""

import keyword
import unicodedata
from collections.abc import Iterator, Mapping
from typing import Any

from gpufk.base import checks
from gpufk.problem.expressions import FUNCTIONS

_LONGEST_NAME = 100


class FrozenTable(Mapping[str, Any]):
    """A dict that cannot change, so that a model is frozen and can be hashed."""

    def __init__(self, items: dict[str, Any]) -> None:
        self._items = items

    def __getitem__(self, name: str) -> Any:
        return self._items[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __or__(self, other: Mapping[str, Any]) -> dict[str, Any]:
        return {**self, **other}

    def __repr__(self) -> str:
        return repr(self._items)


def checked_name(argument: str, name: Any) -> str:
    if not isinstance(name, str) or not name.isidentifier() or len(name) > _LONGEST_NAME:
        raise ValueError(
            f"{checks.brief(name)} in {argument} is no name: use up to {_LONGEST_NAME} letters, digits and _, "
            "and begin with a letter"
        )
    if keyword.iskeyword(name) or name in ("t", "pi", *FUNCTIONS):
        raise ValueError(f"the name {name!r} in {argument} is reserved in expressions: rename it, as in {name + '_'!r}")
    if (plain := unicodedata.normalize("NFKC", name)) != name:  # Python's syntax reads it as that
        raise ValueError(f"expressions would read the name {name!r} in {argument} as {plain!r}: write it so")
    return name
