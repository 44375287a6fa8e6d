"""Observations and inputs: from what users pass to the padded arrays that engines read."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core import rounding
from smcjax.core.control import on_device, on_host
from smcjax.core.frames import numbers_of
from smcjax.core.influence import IN_ANY_WAY
from smcjax.core.labels import Labelled, Labels, check_columns_agree, labels_of
from smcjax.core.leaves import is_numeric_list
from smcjax.core.platform import side_by_side
from smcjax.core.record import static, suggest
from smcjax.core.times import is_pandas
from smcjax.core.types import AnyArray, PyTree, is_concrete, is_float, select, take

IsRead: TypeAlias = Callable[[PyTree, PyTree], bool]
"""From inputs, and marks on the entries of one row, to whether the model reads any of those."""


class Series(NamedTuple):
    """One series as an engine sees it or, with one more leading axis, a stack of them.

    Attributes:
        y: a pytree of float arrays with time first. NaN is missing.
        inputs: a pytree with time first, or `None`.
        length: `None` without padding. Otherwise the number of real steps, after which `y` is
            NaN and `inputs` repeats its last row. Padding must change no result.
        unknown: `None`, or booleans like `inputs`: true where a missing one has a stand-in.
    """

    y: PyTree
    inputs: PyTree = None
    length: AnyArray | None = None
    unknown: PyTree = None

    @property
    def is_stack(self) -> bool:
        return self.length is not None and self.length.ndim == 1

    @property
    def num_steps(self) -> int:
        """The number of steps, with any padding."""
        return jax.tree.leaves(self.y)[0].shape[int(self.is_stack)]

    @property
    def total_steps(self) -> int:
        """The number of steps of all the series, with any padding."""
        return math.prod(jax.tree.leaves(self.y)[0].shape[: 1 + self.is_stack])

    @property
    def num_observations(self) -> int:
        """The values that are not missing, of concrete data."""
        return self.num_beyond(0)

    def num_beyond(self, count: int) -> int:
        """The same, without the first `count` of each series."""
        seen = (~np.isnan(on_host(a)) for a in jax.tree.leaves(self.y))
        each = sum(a.sum(tuple(range(self.is_stack, a.ndim))) for a in seen)
        return np.maximum(each - count, 0).sum().item()

    def is_real(self, t: Array | int) -> Array:
        """Whether step t is not padding."""
        return jnp.ones(jnp.shape(t), bool) if self.length is None else t < self.length

    def steps(self) -> tuple[Array, PyTree, PyTree]:
        """`(t, y, u)` with time first, to scan or map over."""
        return jnp.arange(self.num_steps), self.y, self.inputs

    def one(self) -> "Series":
        """A series that has the shapes of all of them."""
        return take(on_host(self), 0) if self.is_stack else self


def over_series(
    function: Callable[..., PyTree], series: Series, key: Array | None, *stacked: PyTree
) -> PyTree:
    """Stack `function(one series, its key, ...)` along a first axis, even for a single series."""
    if not series.is_stack:
        return jax.tree.map(lambda a: a[None], function(series, key, *take(stacked, 0)))
    numbers = jnp.arange(len(jax.tree.leaves(series.y)[0]))
    keys = None if key is None else jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)
    with side_by_side():
        return jax.vmap(function)(series, keys, *stacked)


class Panel(Labelled):
    """Several series, of any lengths.

    Args:
        series: a list or dict of series, or an array whose first axis runs over series.
        inputs: the inputs of each series, arranged in the same way.
    """

    y: PyTree
    inputs: PyTree
    lengths: Array
    names: tuple[Any, ...] | None = static()

    def __init__(self, series: Any, inputs: Any = None) -> None:
        names = tuple(series) if isinstance(series, Mapping) else None
        if hasattr(series, "columns"):
            raise TypeError(
                "A data frame has time on its first axis, where a Panel wants series. "
                "For one series a column, write Panel(dict(frame))."
            )
        if hasattr(series, "shape") and (inputs is None or hasattr(inputs, "shape")):
            stack, labels = _stack_arrays(series, inputs), Labels()
        else:
            stack, labels = _pad_series(series, inputs, names)
        y, inputs, lengths = on_device(stack[:3])
        super().__init__(y=y, inputs=inputs, lengths=lengths, names=names)
        vars(self)["_labels"] = labels

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, which: Any) -> PyTree:
        """The observations of one series, by position or name, at its own length."""
        index = position(which, self.names, len(self))
        return take(self.y, (index, slice(own_length(self.lengths, index))))

    def __iter__(self) -> Iterator[PyTree]:
        return (take(self.y, (i, slice(own_length(self.lengths, i)))) for i in range(len(self)))


def position(which: Any, names: tuple[Any, ...] | None, count: int) -> int:
    """The index of a series in a panel. A name wins over a position."""
    if names is not None and which in names:
        return names.index(which)
    if isinstance(which, int | np.integer):
        if not -count <= which < count:
            raise IndexError(f"There is no series {which} in a panel of {count}.")
        return int(which) % count
    remedy = suggest(str(which), map(str, names)) if names else "Index this one by position."
    raise KeyError(f"The panel has no series named {which!r}. {remedy}")


def own_length(lengths: Array, index: int) -> int:
    if not is_concrete(lengths):
        raise TypeError(
            "One series' length is not known under jit or vmap. Use the stacked arrays there, "
            "and index the result outside."
        )
    return int(np.asarray(lengths)[index])


def as_series(y: Any, inputs: Any, is_read: IsRead | None = None) -> Series:
    """Convert and check a user's data. Inputs may be NaN where y has a gap."""
    if not isinstance(y, Panel):
        return _one_series(y, inputs, "y", "inputs", is_read)[0]
    if inputs is not None:
        raise ValueError("A Panel carries its own inputs. Pass them as Panel(series, inputs).")
    stack = Series(y.y, y.inputs, y.lengths)
    if any(a.dtype != jax.dtypes.canonicalize_dtype(a.dtype) for a in jax.tree.leaves(stack)):
        stack = Series(as_observations(y.y, "series", 1), _inputs(y.inputs, "inputs", 1), y.lengths)
    return jax.tree.map(_in_working_precision, stack)


def as_row(y: Any, inputs: Any, name: str = "inputs") -> Series:
    """One observation and its inputs, as a series of one step."""
    y = _unless_wrapped(as_observations(y, time_axis=None), inputs)
    y, inputs = jax.tree.map(lambda a: a[None], (y, _inputs(inputs, name, None)))
    _check_gaps(y, inputs, name, leading=1)
    return Series(y, inputs)


def as_inputs(inputs: Any, name: str = "inputs", is_read: IsRead | None = None) -> PyTree:
    """Inputs that no observations come with, and so may not be missing."""
    inputs = _inputs(inputs, name, 0, is_read)
    for array in filter(is_concrete, jax.tree.leaves(inputs)):
        if np.isnan(array).any():
            raise _not_finite(name, np.isnan(array))
    return inputs


def as_observations(y: Any, name: str = "y", time_axis: int | None = 0) -> PyTree:
    def convert(leaf: Any) -> Any:
        array = _as_array(leaf, name)
        if is_concrete(array):
            if np.any(np.isinf(array)):
                raise ValueError(
                    f"{name} is infinite at index {first_index(np.isinf(array))}. Correct the "
                    f"value, or mark it as missing with NaN."
                )
            rows = _time_first(array, time_axis)
            is_spoilt = rounding.spoilt(rows).any()
            if is_spoilt and np.any(abs(rows) > np.finfo(jnp.result_type(float)).max):
                rounding.refuse(name, rows)
            if is_spoilt or rounding.blurred(rows).any():
                rounding.warn(name, rows)
        return array.astype(jnp.result_type(float))

    return jax.tree.map(convert, y, is_leaf=_is_one_array)


def count_rows(tree: PyTree, name: str) -> int:
    shapes = [leaf.shape for leaf in jax.tree.leaves(tree)]
    found = ", ".join(map(str, shapes))
    if not shapes or any(not shape or 0 in shape for shape in shapes):
        raise ValueError(
            f"{name} is empty or has no time axis: its shape is {found or None}. "
            f"Give at least one row, with time on the first axis."
        )
    if len({shape[0] for shape in shapes}) > 1:
        raise ValueError(f"The parts of {name} have shapes {found}. Give each the same first axis.")
    return shapes[0][0]


def first_index(mask: Any) -> str:
    return ", ".join(map(str, np.argwhere(np.atleast_1d(mask))[0]))


def _one_series(
    y: Any, inputs: Any, y_name: str, inputs_name: str, is_read: IsRead | None = None
) -> tuple[Series, Labels]:
    labels = labels_of(y, inputs, (y_name, inputs_name))
    y = _unless_wrapped(as_observations(y, y_name), inputs)
    inputs = _inputs(inputs, inputs_name, 0, is_read)
    rows = count_rows(y, y_name)
    if inputs is not None and count_rows(inputs, inputs_name) != rows:
        raise ValueError(
            f"{inputs_name} has {count_rows(inputs, inputs_name)} rows but {y_name} has {rows}. "
            f"Give one row of inputs for each observation."
        )
    _check_gaps(y, inputs, inputs_name, leading=1)
    return Series(y, inputs), labels


def _stack_arrays(series: Any, inputs: Any) -> Series:
    if len(series.shape) < 2 or 0 in series.shape:
        raise ValueError(
            f"A Panel's array needs an axis of series and one of time, but has shape "
            f"{series.shape}. Pass a single series without Panel."
        )
    if inputs is not None and inputs.shape[:2] != series.shape[:2]:
        raise ValueError(
            f"inputs has shape {inputs.shape} but the series have shape {series.shape}. "
            f"Give one row of inputs for each observation of each series."
        )
    lengths: Any = np.full(series.shape[0], series.shape[1])
    y = _unless_wrapped(as_observations(series, "series", time_axis=1), inputs)
    inputs = _inputs(inputs, "inputs", 1)
    _check_gaps(y, inputs, "inputs", leading=2)
    return Series(y, inputs, lengths)


def _pad_series(series: Any, inputs: Any, names: tuple[Any, ...] | None) -> tuple[Series, Labels]:
    if len(series) == 0:
        raise ValueError("A Panel needs at least one series, but got none.")
    labels = names or tuple(range(len(series)))
    if inputs is None:
        inputs = dict.fromkeys(labels)
    elif not isinstance(inputs, Mapping) and len(inputs) == len(labels):
        inputs = dict(zip(labels, inputs, strict=True))
    if not isinstance(inputs, Mapping) or set(inputs) != set(labels):
        raise ValueError(
            f"inputs does not match the panel's {len(labels)} series. Give one entry for each "
            f"series, in the same order or under the same names."
        )
    read = [
        _one_series(series[label], inputs[label], f"series[{label!r}]", f"inputs[{label!r}]")
        for label in labels
    ]
    members, own = [member for member, _ in read], tuple(found for _, found in read)
    check_columns_agree(dict(zip(labels, own, strict=True)))
    rows = [jax.tree.map(lambda a: str(a.shape[1:]), member) for member in members]
    for label, row in zip(labels, rows, strict=True):
        if row != rows[0]:
            raise ValueError(
                f"A row of series {label!r} and its inputs has shapes {row[:2]}, but one of series "
                f"{labels[0]!r} has {rows[0][:2]}. Give every series the same channels."
            )
    lengths: Any = np.array([member.num_steps for member in members])
    xp: Any = np if is_concrete(members) else jnp

    def stack(parts: list[PyTree], **how: Any) -> PyTree:
        def pad(a: Array) -> Array:
            return xp.pad(a, [(0, lengths.max() - len(a))] + [(0, 0)] * (a.ndim - 1), **how)

        return jax.tree.map(lambda *arrays: xp.stack([pad(a) for a in arrays]), *parts)

    y = stack([member.y for member in members], constant_values=np.nan)
    inputs = stack([member.inputs for member in members], mode="edge")
    return Series(y, inputs, lengths), Labels(members=own)


def _is_one_array(node: Any) -> bool:
    return isinstance(node, list) or is_numeric_list(node)


def _as_array(leaf: Any, name: str) -> Any:
    """A NumPy array, with NaN for every kind of gap, unless the leaf is traced."""
    if not is_concrete(leaf):
        return jnp.asarray(leaf)
    if is_pandas(leaf, "Series", "DataFrame"):
        return numbers_of(leaf, name)
    try:
        if isinstance(leaf, list) and any(isinstance(row, np.ma.MaskedArray) for row in leaf):
            leaf = np.ma.stack(leaf)
        if isinstance(leaf, np.ma.MaskedArray) and np.ma.is_masked(leaf):
            return np.ma.filled(leaf.astype(float), np.nan)
        array = np.asarray(leaf)
        if array.dtype.kind in "biuf":
            return array
        if array.dtype != object:
            raise TypeError(f"found {array.dtype}")
        if hasattr(leaf, "isna"):
            array = np.where(leaf.isna(), np.nan, array)
        return array.astype(float)
    except (TypeError, ValueError, OverflowError) as error:
        raise TypeError(
            f"{name} is not a rectangular array of real numbers ({error}). A list is one series: "
            f"wrap several in smc.Panel, and mark gaps with NaN."
        ) from None


def _in_working_precision(array: Any) -> Any:
    if array.dtype == bool:
        return array
    return array.astype(jnp.result_type(float if is_float(array) else int))


def _inputs(inputs: Any, name: str, time_axis: int | None, is_read: IsRead | None = None) -> PyTree:
    """Inputs as arrays. Integers stay integers, so that they can index.

    An entry that the working precision would spoil is an error, unless it is known to go unread.
    """
    leaves, structure = jax.tree.flatten(inputs, _is_one_array)
    arrays = [_as_array(leaf, name) for leaf in leaves]
    with np.errstate(over="ignore"):
        converted = jax.tree.unflatten(structure, map(_in_working_precision, arrays))
    for array in filter(is_concrete, arrays):
        if np.any(np.isinf(array)):
            raise _not_finite(name, np.isinf(array))
        rows = _time_first(array, time_axis)
        lost = rounding.spoilt(rows) if is_float(array) else rounding.wraps(rows)
        if lost.any():
            marks = [lost * IN_ANY_WAY if a is array else np.zeros(a.shape[1:]) for a in arrays]
            if is_read is None or is_read(converted, jax.tree.unflatten(structure, marks)):
                rounding.refuse(name, rows)
        elif is_float(array) and rounding.blurred(rows, or_alone=time_axis is None).any():
            rounding.warn(name, rows)
    return converted


def _time_first(array: np.ndarray, time_axis: int | None) -> np.ndarray:
    return array[None] if time_axis is None or array.ndim == 0 else array.swapaxes(0, time_axis)


def _unless_wrapped(y: PyTree, inputs: PyTree) -> PyTree:
    """Nothing traced can raise, so an unsigned input that is too large makes y impossible."""
    for leaf in jax.tree.leaves(inputs, _is_one_array):
        if isinstance(leaf, jax.core.Tracer) and leaf.dtype == jax.dtypes.canonicalize_dtype(
            np.uint64
        ):
            fits = jnp.all(leaf.astype(int) >= 0)
            y = select(fits, y, jax.tree.map(lambda _: jnp.inf, y))
    return y


def _check_gaps(y: PyTree, inputs: PyTree, name: str, leading: int) -> None:
    """Raise if an input is missing where no part of y is."""

    def by_step(flags: Any) -> Any:
        return flags.any(tuple(range(leading, flags.ndim)))

    for array in jax.tree.leaves(inputs):
        if is_concrete((y, array)) and np.isnan(array).any():
            has_gap = np.any([by_step(np.isnan(a)) for a in jax.tree.leaves(y)], axis=0)
            refused = (np.isnan(array).T & ~has_gap.T).T
            if refused.any():
                raise _not_finite(name, refused)


def _not_finite(name: str, where: np.ndarray) -> ValueError:
    return ValueError(
        f"{name} is not finite at index {first_index(where)}. Fill it in: an input may be NaN "
        f"only at a step where y has a gap."
    )
