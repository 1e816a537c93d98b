"""The list of a sweep's results, which keeps many points as arrays and makes a result when it is asked for."""

import operator
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from gpufk.base.caching import cached_property
from gpufk.base.per_point import PerPoint, values_of

from .columns import Item, as_lists, row_of, size_of
from .data import Failure

_MOST_MADE_AT_ONCE = 64


def _of_the_whole_list(name: str) -> Callable[..., Any]:
    """A method of `list` that needs every result to be there."""

    def method(self: "ResultList", *arguments: Any, **keywords: Any) -> Any:
        for one in (self, *arguments):
            if isinstance(one, ResultList):
                one._make_all()
        return getattr(list, name)(self, *arguments, **keywords) if hasattr(list, name) else NotImplemented

    return method


class ResultList(list[Item]):
    """A list that is empty underneath for as long as it holds `_columns`. Changing it makes it an ordinary one."""

    def __init__(
        self,
        results: Iterable[Item] = (),
        sweep: Mapping[str, Any] | None = None,
        failures: Iterable[Failure] = (),
        points: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(results)
        self._crossed, self._listed = dict(sweep or {}), dict(points or {})
        self.failures = list(failures)
        self._columns: list[Item] | None = None
        self._ends = np.zeros(1, int)  # how many rows come before each of those pieces, and in all
        self._made: dict[int, Item] = {}

    @classmethod
    def _of_pieces(cls, pieces: Iterable[Item], *others: Any) -> Self:
        """The results of pieces that know their places, in the order of those."""
        results = cls((), *others)
        results._columns = list(pieces)
        results._ends = np.cumsum([0, *map(size_of, results._columns)])
        return results

    def _plain_if_short(self) -> Self:
        """Become an ordinary list unless the columns save much. Code in C sees only what is underneath."""
        if len(self) <= max(_MOST_MADE_AT_ONCE, len(self._pieces)):
            self._make_all()
        return self

    @cached_property
    def sweep(self) -> dict[str, list]:
        """The values of each argument that was crossed."""
        return as_lists(self._crossed)

    @cached_property
    def points(self) -> dict[str, list]:
        """The values of each argument at the listed points."""
        return as_lists(self._listed)

    @property
    def _pieces(self) -> list[Item]:
        """All results, of which many points may be one piece."""
        return list(self) if self._columns is None else self._columns

    @cached_property
    def _order(self) -> np.ndarray:
        """For each place in the list, which row it is among those of all pieces."""
        places = [piece._place for piece in self._pieces]
        ranks = 1 + max((rank for _, rank in places), default=0)
        keys = [np.atleast_1d(values_of(number)) * ranks + rank for number, rank in places]
        return np.argsort(np.concatenate(keys or [[]]), kind="stable")

    def _fresh(self, index: int) -> Item:
        row = int(self._order[index])
        number = int(self._ends.searchsorted(row, "right")) - 1
        result = row_of(self._pieces[number], row - int(self._ends[number]))
        return result if self._listed else replace(result, _place=None)  # which only tells equal points apart

    def _one_by_one(self) -> Iterator[Item]:
        """The results in turn, none of which is kept."""
        if self._columns is None:
            return iter(self)
        return (self._made.get(index) or self._fresh(index) for index in range(len(self)))

    def _make_all(self) -> None:
        if self._columns is not None:
            list.extend(self, list(self))
            self._columns, self._made = None, {}
            vars(self).pop("_order", None)

    def _keep_changes(self) -> None:
        """Become an ordinary list if a user has added to a result's `info`, which the columns do not know."""
        if any(repr(result.info) != repr(self._fresh(index).info) for index, result in self._made.items()):
            self._make_all()

    def __len__(self) -> int:
        return super().__len__() if self._columns is None else int(self._ends[-1])

    def __getitem__(self, index: Any) -> Any:
        if self._columns is None:
            return super().__getitem__(index)
        if isinstance(index, slice):
            return [self[place] for place in range(len(self))[index]]
        if not -len(self) <= (index := operator.index(index)) < len(self):
            raise IndexError("list index out of range")
        if (place := index % len(self)) not in self._made:
            self._made[place] = self._fresh(place)
        return self._made[place]

    def __iter__(self) -> Iterator[Item]:
        return super().__iter__() if self._columns is None else map(self.__getitem__, range(len(self)))

    def __reversed__(self) -> Iterator[Item]:
        return map(self.__getitem__, reversed(range(len(self))))

    def __reduce_ex__(self, protocol: Any) -> Any:
        state = vars(self) | {"_made": dict(self._made)}
        return type(self), (list(self) if self._columns is None else (),), state

    def _by_quantity(self) -> list[list[Item]]:
        """Groups of pieces of one quantity, in none of which a method and a point occur twice."""
        groups: dict[Any, list[Item]] = {}
        seen: Counter[Any] = Counter()
        pieces = self._pieces if self._columns is None else sorted(self._pieces, key=lambda piece: piece._place[1])
        for piece in pieces:
            where = id(piece) if isinstance(piece.value, PerPoint) else repr(piece.point), self._listed_row(piece)
            place = piece.name, piece.quantity, piece.method_name, repr(where)
            groups.setdefault((piece.name, piece.quantity, seen[place]), []).append(piece)
            seen[place] += 1
        return list(groups.values())

    def _listed_row(self, piece: Item) -> Any:
        """The row of a piece's points among the listed ones, if there are such."""
        if not self._listed or piece._place is None:
            return None
        return values_of(piece._place[0]) % len(next(iter(self._listed.values())))


for _name in (
    *("append", "clear", "copy", "count", "extend", "index", "insert", "pop", "remove", "reverse", "sort"),
    *(
        "__add__",
        "__radd__",
        "__iadd__",
        "__mul__",
        "__rmul__",
        "__imul__",
        "__contains__",
        "__setitem__",
        "__delitem__",
    ),
    *("__eq__", "__ne__", "__lt__", "__le__", "__gt__", "__ge__"),
):
    setattr(ResultList, _name, _of_the_whole_list(_name))
