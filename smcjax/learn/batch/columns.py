"""Many rows as an array for each field. `docs/batch.md` lists those of a checkpoint.

Histories lie end to end, and `num_iterations` divides them.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

from smcjax.core import batched
from smcjax.learn.row import Row
from smcjax.learn.status import Verdict

AnyRow = TypeVar("AnyRow", bound=tuple[Any, ...])
Columns: TypeAlias = dict[str, np.ndarray]

_RAGGED, _PLACES = ("history", "parameter_history"), ("position", "num_iterations")


def to_columns(rows: Sequence[Any]) -> Columns:
    if not rows:
        return {}
    fields = dict(zip(rows[0]._fields, zip(*rows, strict=True), strict=True))
    columns = {
        name: np.concatenate(values) if name in _RAGGED else np.array(values)
        for name, values in fields.items()
    }
    if "history" in fields:
        columns["num_iterations"] = np.array([len(history) for history in fields["history"]])
    return columns


def of_batch(row: Row) -> Columns:
    """From a row of `Batched` or common values, for each current series, without a history."""
    fields = row._asdict().items()
    columns = {name: getattr(row, name)[:0] for name in _RAGGED}
    columns |= {name: batched.rows_of(a).copy() for name, a in fields if name not in _RAGGED}
    return columns | {"num_iterations": np.zeros(batched.size(), int)}


def from_columns(kind: type[AnyRow], columns: Columns) -> list[AnyRow]:
    if "position" not in columns:
        return []

    def values(name: str) -> Any:
        if name in _RAGGED:
            return np.split(columns[name], np.cumsum(columns["num_iterations"])[:-1])
        return columns[name].tolist() if columns[name].ndim == 1 else columns[name]

    fields: Any = map(values, kind._fields)  # type: ignore[attr-defined]
    return [kind(*row) for row in zip(*fields, strict=True)]


def count(columns: Columns) -> int:
    return len(columns.get("position", ()))


def joined(blocks: Iterable[Columns]) -> Columns:
    blocks = list(filter(count, blocks))
    return {name: np.concatenate([a[name] for a in blocks]) for name in blocks[0]} if blocks else {}


def by_position(blocks: Sequence[Columns]) -> Columns:
    """Joined and sorted. It empties the blocks as it goes, so that the rows are not held twice."""
    blocks = list(filter(count, blocks))
    positions, counts = (np.concatenate([a[n] for a in blocks]) for n in _PLACES)
    order, steps = np.argsort(positions), np.argsort(positions.repeat(counts), kind="stable")
    return {
        name: np.concatenate([a.pop(name) for a in blocks])[steps if name in _RAGGED else order]
        for name in list(blocks[0])
    }


def picked(columns: Columns, wanted: np.ndarray) -> Columns:
    steps = wanted.repeat(columns["num_iterations"])
    return {name: a[steps if name in _RAGGED else wanted] for name, a in columns.items()}


def row_at(columns: Columns, index: int) -> Row:
    end = columns["num_iterations"][: index + 1].sum()
    own, steps = slice(index, index + 1), slice(end - columns["num_iterations"][index], end)
    return from_columns(Row, {n: a[steps if n in _RAGGED else own] for n, a in columns.items()})[0]


def as_plain(columns: Columns) -> Columns:
    """For a file or a message: with each verdict as its text."""
    if "verdict" not in columns:
        return columns
    plain, verdicts = dict(columns), columns["verdict"]
    del plain["verdict"]
    texts, converged = np.array(list(map(str, verdicts))), [a.converged for a in verdicts]
    return plain | {"status": texts, "converged": np.array(converged)}


def from_plain(arrays: Mapping[str, np.ndarray], kind: Any) -> Columns:
    """The inverse of `as_plain`, with only what belongs to this kind of row."""
    columns = {name: arrays[name] for name in (*kind._fields, "num_iterations") if name in arrays}
    if "status" in arrays:
        texts, which = np.unique(arrays["status"], return_inverse=True)
        columns["verdict"] = np.array(list(map(Verdict.read, texts.tolist())))[which]
    return columns
