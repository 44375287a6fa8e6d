"""What pandas knew about a series: its index and its names.

Labels ride beside a pytree, not in it. As static data they would compile a program for each index
or, if they all compared equal, come back from `jit`'s cache on the wrong series. So a result that
crosses `jit` loses them, and its rows are numbered.
"""

import copy
import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, Self, TypeAlias

import jax
import numpy as np

from smcjax.core.order import check_order, times_of
from smcjax.core.record import Record
from smcjax.core.times import continued, is_pandas, wall_clock
from smcjax.core.types import PyTree

Columns: TypeAlias = tuple[tuple[Hashable, ...] | None, ...]
"""For each array of a pytree, the columns of the data frame that it was."""


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """The labels of one series or, with `lengths`, of a panel.

    Attributes:
        index: a pandas index with an entry for each observation.
        name: that of `y`, if it was a pandas Series.
        past: for a forecast, the observations that it follows.
        future: for a forecast, the index of `future_inputs`.
        members: for a panel, the labels of each series, if any has some.
    """

    index: Any = None
    name: Hashable = None
    columns: Columns = ()
    input_columns: Columns = ()
    past: PyTree = None
    future: Any = None
    names: tuple[Any, ...] | None = None
    lengths: Any = None
    members: tuple["Labels", ...] = ()

    def replace(self, **changes: Any) -> "Labels":
        return dataclasses.replace(self, **changes)

    def member(self, position: int) -> "Labels":
        own = self.members[position] if self.members else Labels()
        if self.past is None:
            return own
        length = np.asarray(self.lengths)[position]
        return own.replace(past=jax.tree.map(lambda a: np.asarray(a)[position, :length], self.past))

    def ahead(self, count: int) -> Any:
        """The times of a forecast, or `None` if they are not known."""
        if self.future is not None:
            return self.future
        if self.index is not None:
            return continued(self.index, count)
        return len(jax.tree.leaves(self.past)[0]) + np.arange(count)


class Labelled(Record):
    """A record that may have labels, which are not among its fields."""

    _labels: ClassVar[Labels] = Labels()

    def _with_labels(self, labels: Labels) -> Self:
        new = copy.copy(self)
        vars(new)["_labels"] = labels
        return new


def is_labelled(node: Any) -> bool:
    return isinstance(node, Labelled)


def labels_of(y: Any, inputs: Any = None, titles: tuple[str, str] = ("y", "inputs")) -> Labels:
    """The labels of a user's data. Raises if pairing their rows by position would be wrong."""
    if is_labelled(y):
        panel: Any = y
        return panel._labels.replace(names=panel.names, lengths=panel.lengths)
    return Labels(
        index=_shared_index(dict(zip(titles, (y, inputs), strict=True))),
        name=y.name if is_pandas(y, "Series") else None,
        columns=_columns(y),
        input_columns=_columns(inputs),
    )


def check_columns_agree(members: dict[Any, Labels]) -> None:
    """Raise if two series of a panel have a column of the same name in different places."""
    seen: dict[tuple[str, int, Hashable], tuple[Any, tuple[Hashable, ...]]] = {}
    for series, labels in members.items():
        for title, parts in (("series", labels.columns), ("inputs", labels.input_columns)):
            for number, columns in enumerate(parts):
                for column in columns or ():
                    assert columns is not None
                    other, theirs = seen.setdefault((title, number, column), (series, columns))
                    if theirs.index(column) != columns.index(column):
                        raise ValueError(
                            f"{title}[{series!r}] has the columns {list(columns)}, but "
                            f"{title}[{other!r}] has {list(theirs)}. Put them in the same order."
                        )


def with_future(labels: Labels, future_inputs: Any) -> Labels:
    """The labels of a forecast. Raises if `future_inputs` does not follow on from the series."""
    for old, new in zip(labels.input_columns, _columns(future_inputs), strict=False):
        if old and new and old != new:
            raise ValueError(
                f"future_inputs has the columns {list(new)}, but inputs has {list(old)}. Give the "
                f"same ones in the same order."
            )
    index = _shared_index({"future_inputs": future_inputs})
    if index is None or (is_pandas(index, "RangeIndex") and (index.start, index.step) == (0, 1)):
        return labels
    if labels.index is not None:
        expected = continued(labels.index, len(index))
        if expected is not None and not _follows_as(labels.index, expected, index):
            raise _disagreement("future_inputs", index, "the continuation of y", expected)
        later, earlier = times_of(index), times_of(labels.index)
        if (
            later is not None
            and earlier is not None
            and _kinds(later) == _kinds(earlier)
            and later[0] < earlier[-1]
        ):
            raise ValueError(
                f"future_inputs starts at {index[0]}, but y goes on until {labels.index[-1]}. "
                f"Give the rows that come after y."
            )
    return labels.replace(future=index)


def components(tree: PyTree, columns: Columns = ()) -> dict[Hashable, np.ndarray]:
    """Each scalar component of a pytree with time first, by name.

    The names are like `level`, `season[0]` and `x[1, 0]`. Those of a lone vector are 0, 1, ...
    """
    found: dict[Hashable, np.ndarray] = {}
    for number, (path, leaf) in enumerate(jax.tree.leaves_with_path(tree)):
        stem, array = jax.tree_util.keystr(path, simple=True, separator="."), np.asarray(leaf)
        given, flat = columns[number] if columns else None, array.reshape(len(array), -1).T
        names: Sequence[Hashable]
        if given and len(set(given)) == len(flat):
            names = [f"{stem}.{column}" for column in given] if stem else given
        elif not stem and array.ndim <= 2:
            names = range(len(flat))
        elif len(flat) == 1:
            names = [stem]
        else:
            names = [f"{stem}{list(place)}" for place in np.ndindex(array.shape[1:])]
        found.update(zip(names, flat, strict=True))
    return found


def _parts(tree: Any) -> list[tuple[Any, Any]]:
    return jax.tree.leaves_with_path(tree, lambda node: isinstance(node, list))


def _columns(tree: Any) -> Columns:
    found = [tuple(a.columns) if is_pandas(a, "DataFrame") else None for _, a in _parts(tree)]
    return tuple(found) if any(found) else ()


def _shared_index(trees: dict[str, Any]) -> Any:
    indexes = [
        (title + jax.tree_util.keystr(path), part.index)
        for title, tree in trees.items()
        for path, part in _parts(tree)
        if is_pandas(part, "Series", "DataFrame")
    ]
    if not indexes:
        return None
    (title, index), *others = indexes
    check_order(index, title)
    for other_title, other in others:
        if not _same(index, other):
            raise _disagreement(other_title, other, title, index)
    return index


def _kinds(times: Any) -> list[Any]:
    return list(times.dtypes) if is_pandas(times, "MultiIndex") else [times.dtype]


def _follows_as(past: Any, expected: Any, index: Any) -> bool:
    """Where the clocks skip or repeat a day's time, any instant that stands for it will do."""
    if _same(expected, index) or None in (getattr(a, "tz", None) for a in (past, index)):
        return _same(expected, index)
    ours, theirs = (wall_clock(past.append(a.tz_convert(past.tz))) for a in (expected, index))
    return bool(ours.normalize().is_unique and ours.equals(theirs))


def _same(index: Any, other: Any) -> bool:
    if len(index) == len(other) > 1 and index.dtype.kind == other.dtype.kind == "f":
        slack = 1e-3 * np.abs(np.diff(index)).min()
        return np.allclose(index, other, rtol=0, atol=slack, equal_nan=True)
    if all(getattr(one, "tz", None) is not None for one in (index, other)):
        other = other.tz_convert(index.tz)
    return bool(index.equals(other))


def _disagreement(title: str, index: Any, other_title: str, other: Any) -> ValueError:
    rows = range(min(len(index), len(other)))
    row = next((i for i in rows if not _same(index[i : i + 1], other[i : i + 1])), None)
    found = (
        f"they have {len(index)} and {len(other)} rows"
        if row is None
        else f"row {row} is {index[row]} in the first and {other[row]} in the second"
    )
    return ValueError(
        f"The indexes of {title} and of {other_title} disagree: {found}. Align them with "
        f".reindex(...), or pass .to_numpy() to pair the rows by position."
    )
