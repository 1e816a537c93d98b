"""Work in separate pieces, each of which gives some arrays: done here or on workers, and saved as it goes."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from .cluster import on_workers
from .context import Context

Piece = TypeVar("Piece")
Arrays = dict[str, Any]


def in_pieces(
    work: Callable[[Piece], Arrays],
    piece: Callable[[int], Piece],
    count: int,
    context: Context,
    label: str,
    is_final: Callable[[Arrays], bool] = lambda _: True,
) -> Iterator[Arrays]:
    """`work(piece(n))` for each n in turn. What is not final, as after a time limit, is not saved."""
    parts = [context.checkpoint.within(number) for number in range(count)]
    saved = [part.load() for part in parts]
    missing = (piece(number) for number, arrays in enumerate(saved) if arrays is None)
    computed = (
        map(work, missing) if context.client is None else on_workers(context.client, work, missing, context.patience)
    )
    for number, (part, arrays) in enumerate(zip(parts, saved, strict=True)):
        context.progress.show(label, number / count)
        done = next(computed) if arrays is None else arrays
        if arrays is None and is_final(done):
            part.save(done)
        yield done
