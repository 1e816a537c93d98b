"""The entry point: a model, quantities and a method give results."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, overload

from gpufk.base import checks
from gpufk.base.errors import AccuracyWarning
from gpufk.problem.methods import PDE, Method, MonteCarlo
from gpufk.problem.models import Model
from gpufk.problem.quantities import Functional, Periodic, Quantity, Sensitivity
from gpufk.problem.vocabulary import describe
from gpufk.results import Result, Results
from gpufk.results.columns import row_of, size_of
from gpufk.results.records import plain, unnamed
from gpufk.services.checkpoint import Checkpoint
from gpufk.services.connecting import connection
from gpufk.services.context import Context
from gpufk.services.progress import Progress

from .choice import Automatic, identity_of, with_seed
from .task import Task

Directory = str | os.PathLike[str]
MOST_WARNINGS = 100  # that name a point each


@overload
def solve(model: Model, quantity: Quantity, method: Method | None = ..., **options: Any) -> Result: ...
@overload
def solve(model: Model, quantity: Sequence[Quantity], method: Method | None = ..., **options: Any) -> Results: ...


def solve(  # type: ignore[misc]
    model: Model,
    quantity: Quantity | Sequence[Quantity],
    method: Method | None = None,
    *,
    checkpoint: Directory | None = None,
    client: Any = None,
    workers: int | None = None,
    progress: bool = True,
) -> Result | Results:
    """Compute a quantity of a model. A list of quantities gives a list, and shares factorisations and paths.

    model: such as ElastoPlastic(0.25) or System(...).
    quantity: such as Mean("y**2", times=4), or a list of them.
    method: with none, the PDE where it suits the quantity, and otherwise Monte Carlo. `Result.method` says which.
    checkpoint: a directory where the work is saved as it goes. The same call resumes from it.
    client, workers: a Dask client to run blocks of paths on, or the size of a local cluster to start.
    progress: whether long work shows how far it is, which it does in a terminal or a notebook only.
    """
    require_model(model)
    quantities = named_quantities(quantity)
    if method is not None:
        require_method(method)
    choice = method or Automatic()
    name = type(method or PDE()).__name__
    wants_workers = client is not None or workers is not None
    if wants_workers and not isinstance(method, MonteCarlo | None):
        raise _needs_no_workers()
    study = plain([unnamed(describe(model)), [describe(q) for q in quantities.values()], identity_of(choice)])
    saved = Checkpoint(checkpoint, study)
    with Progress(progress) as bar:
        task = Task(model, quantities, with_seed(choice, name, saved), name)
        with task.under_its_limit():
            if wants_workers and method is None and all(isinstance(part.method, PDE) for part in task.parts):
                raise _needs_no_workers()
        with connection(client, workers) as cluster:
            results = task.run(Context(saved, bar, cluster))
    warn_about(results)
    return results[0] if isinstance(quantity, Quantity) else results


def _needs_no_workers() -> ValueError:
    return ValueError(
        "one PDE runs in one process, as does a classical method: workers serve MonteCarlo(), and the points of a sweep"
    )


def require_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"model must be such as ElastoPlastic(0.25) or System(...), got {checks.brief(model)}")


def require_method(method: Any) -> None:
    if not isinstance(method, Method):
        raise TypeError(f"method must be such as PDE(...) or MonteCarlo(...), got {checks.brief(method)}")


def _title(quantity: Quantity) -> str:
    def text(of: str | Functional) -> str:
        return (
            of if isinstance(of, str) else " + ".join(filter(None, (of.final, of.integral and f"∫ {of.integral} dt")))
        )

    if isinstance(quantity, Sensitivity):
        return f"d {_title(quantity.quantity)} / d {quantity.wrt}"
    if isinstance(quantity, Periodic):
        return f"Periodic({_title(quantity.quantity)})"
    observables = [text(of) for name in ("of", "other", "reward", "cost") if (of := getattr(quantity, name, None))]
    return type(quantity).__name__ + (f"({', '.join(observables)})" if observables else "")


def named(items: Any, title: Any) -> dict[str, Any]:
    """One item, a list or a mapping, as a mapping with distinct names."""
    if isinstance(items, Mapping):
        return {str(name): item for name, item in items.items()}
    names: dict[str, Any] = {}
    for item in items if isinstance(items, list | tuple) else [items]:
        name = title(item)
        names[f"{name} #{len(names) + 1}" if name in names else name] = item
    return names


def named_quantities(quantities: Any) -> dict[str, Quantity]:
    by_name = named(quantities, _title)
    for quantity in by_name.values():
        if not isinstance(quantity, Quantity):
            raise TypeError(f'quantity must be such as Mean("y**2", times=4), got {checks.brief(quantity)}')
    return by_name


def warn_about(results: Results) -> None:
    """Warn of each caution. One that many points share is given once, at the first of them."""
    doubted = [piece for piece in results._pieces if "warnings" in piece.info]
    is_few = sum(map(size_of, doubted)) <= MOST_WARNINGS
    by_text: dict[Any, list[Result]] = {}
    for piece in (row_of(one, n) for one in doubted for n in range(size_of(one))) if is_few else doubted:
        for caution in piece.info["warnings"]:
            by_text.setdefault((caution, piece.name, len(by_text) * is_few), []).append(piece)
    for (caution, *_), pieces in by_text.items():
        first, others = row_of(pieces[0], 0), sum(map(size_of, pieces)) - 1
        where = ", ".join([first.name, *(f"{key}={value}" for key, value in first.point.items())])
        where += f" and {others:,} more points" * bool(others)
        warnings.warn(checks.printable(f"{where}: {caution}"), AccuracyWarning, stacklevel=3)
