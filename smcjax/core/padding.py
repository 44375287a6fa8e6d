"""Series padded to a few lengths, so that a new length seldom needs a new program."""

import math

import jax
import numpy as np

from smcjax.core.control import on_device, on_host
from smcjax.core.leaves import named_leaves, with_leaves
from smcjax.core.model import Model
from smcjax.core.series import Series
from smcjax.core.types import PyTree

_SHORTEST = 8  # but a single step stays single, since it has no move for the padding to repeat
LONGEST = 8192  # beyond, masks and copies cost too much at every call


def bucket(length: int) -> int:
    """The padded length. There are more to an octave where running costs more beside compiling.

    A bucket is its own bucket, so a sample size that is chosen from it does not depend on padding.
    """
    per_octave = 2 if length <= 512 else 4
    rung = math.ceil(per_octave * math.log2(max(length, _SHORTEST)))
    return math.floor(2 ** (rung / per_octave)) if 1 < length <= LONGEST else length


def padded_series(series: Series) -> Series:
    """A concrete series or stack, at the length of its bucket."""
    axis, size = int(series.is_stack), bucket(series.num_steps)
    y = jax.tree.map(lambda a: _extended(a, size, axis, np.nan), series.y)
    rows = series.inputs, series.unknown
    inputs, unknown = jax.tree.map(lambda a: _extended(a, size, axis), rows)
    length = series.num_steps if series.length is None else series.length
    return Series(y, inputs, np.asarray(length), unknown)


def padded_model(model: Model) -> Model:
    """Each per-step field with its last row repeated, unless an `m_step` would see those rows."""
    leaves = named_leaves(model)
    if hasattr(model, "m_step") or not any(leaf.per_step for leaf in leaves):
        return model
    rows = [_extended(a.value, bucket(len(a.value))) if a.per_step else a.value for a in leaves]
    return with_leaves(model, rows)


def without_padded_rows(model: Model, like: Model) -> Model:
    """The inverse of `padded_model`."""

    def cut(a: jax.Array, given: jax.Array) -> jax.Array:
        return without_last(a, len(a) - len(given)) if given.ndim else a

    return with_leaves(model, list(map(cut, jax.tree.leaves(model), jax.tree.leaves(like))))


def may_pad(model: Model) -> bool:
    """A `preview` is the user's function of the whole series, which padding could change."""
    return not hasattr(model, "preview")


def without_last(tree: PyTree, count: int, axis: int = 0) -> PyTree:
    """Every leaf that has the axis, less its last rows. NumPy slices, since JAX would compile."""

    def cut(a: PyTree) -> PyTree:
        index = (*axis * [slice(None)], slice(a.shape[axis] - count))
        return on_host(a)[index]

    return on_device(jax.tree.map(lambda a: cut(a) if count and a.ndim > axis else a, tree))


def _extended(array: PyTree, size: int, axis: int = 0, fill: float | None = None) -> np.ndarray:
    """With `fill` in the new rows, or else the last row."""
    rows = np.asarray(array).swapaxes(axis, 0)
    longer = np.empty((size, *rows.shape[1:]), rows.dtype)
    longer[: len(rows)], longer[len(rows) :] = rows, rows[-1] if fill is None else fill
    return longer.swapaxes(0, axis)
