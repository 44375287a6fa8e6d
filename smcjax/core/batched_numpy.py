"""NumPy's functions on `Batched` arrays, in a namespace that adds `array` and `asarray`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from smcjax.core.batched import (
    RULES,
    Batched,
    aligned,
    broadcastable,
    is_batched,
    rearranged,
    rows_of,
    size,
)


def __getattr__(name: str) -> Any:
    return getattr(np, name)


def asarray(value: Any, dtype: Any = None) -> Any:
    if not (isinstance(value, Batched) or is_batched(value)):
        return np.asarray(value, dtype)
    whole = value if isinstance(value, Batched) else _joined(np.stack, value)
    return whole if dtype is None else whole.astype(dtype, copy=False)


array = asarray


def _shifted(axis: Any) -> Any:
    return tuple(map(_shifted, axis)) if isinstance(axis, tuple | list) else axis + (axis >= 0)


def _reduction(function: Any, a: Batched, axis: Any = None, **options: Any) -> Batched:
    axes = tuple(range(1, a.ndim + 1)) if axis is None else _shifted(axis)
    return Batched(function(a.rows, axis=axes, **options))


def _along(function: Any, a: Batched, axis: int | None = None, **options: Any) -> Batched:
    return _reduction(function, a.ravel() if axis is None else a, axis or 0, **options)


def _joined(function: Any, arrays: Sequence[Any], axis: int = 0) -> Batched:
    return Batched(function([rows_of(a) for a in arrays], axis=_shifted(axis)))


def _moving(function: Any, arrays: Any, *args: Any, **options: Any) -> Any:
    return rearranged(lambda numbers: function(numbers, *args, **options), arrays)


def _entrywise(function: Any, a: Batched, *args: Any, **options: Any) -> Batched:
    return Batched(function(a.rows, *args, **options))


def _on_matrices(function: Any, *arrays: Any, **options: Any) -> Any:
    """A series for which LAPACK fails gets NaN, as in JAX."""
    ndim = max(a.ndim for a in arrays)
    rows = [aligned(Batched(rows_of(a)), ndim) for a in arrays]

    def by_halves(*rows: np.ndarray) -> Any:
        try:
            return function(*rows, **options)
        except np.linalg.LinAlgError:
            if len(rows[0]) == 1:
                sound = np.broadcast_to(np.eye(*rows[0].shape[-2:]), rows[0].shape)
                return jax.tree.map(lambda a: a * np.nan, function(sound, *rows[1:], **options))
        halves = zip(*(np.array_split(a, 2) for a in rows), strict=True)
        return jax.tree.map(lambda *a: np.concatenate(a), *(by_halves(*half) for half in halves))

    return jax.tree.map(Batched, by_halves(*rows))


def _where(*arrays: Any) -> Batched:
    return Batched(np.where(*broadcastable(arrays)))


def _matmul(a: Any, b: Any) -> Batched:
    if a.ndim == 1:
        return _matmul(a[None], b)[(..., 0, slice(None)) if b.ndim > 1 else 0]
    if b.ndim == 1:
        return _matmul(a, b[:, None])[..., 0]
    ndim = max(a.ndim, b.ndim)
    return Batched(aligned(a, ndim) @ aligned(b, ndim))


def _tensordot(a: Any, b: Any, axes: Any) -> Batched:
    ours, theirs = (np.atleast_1d(own).tolist() for own in axes)
    left, right = (
        [i for i in range(c.ndim) if i not in own] for c, own in [(a, ours), (b, theirs)]
    )
    a, b, count = a.transpose(left + ours), b.transpose(theirs + right), len(ours)
    inner = np.prod(b.shape[:count])
    product = a.reshape(-1, inner) @ b.reshape(inner, -1)
    return product.reshape(a.shape[:-count] + b.shape[count:])


def _transpose(a: Batched, *axes: Any) -> Batched:
    order = np.ravel(axes).tolist() or range(a.ndim)[::-1]
    return Batched(a.rows.transpose(0, *(1 + i % a.ndim for i in order)))


def _diagonal(a: Batched, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Batched:
    return Batched(a.rows.diagonal(offset, _shifted(axis1), _shifted(axis2)))


def _solve(a: Any, b: Any) -> Batched:
    return _solve(a, b[:, None])[..., 0] if b.ndim == 1 else _on_matrices(np.linalg.solve, a, b)


def _least_squares(a: Any, b: Any) -> tuple[Batched]:
    """Only the solution."""
    return (_on_matrices(np.linalg.pinv, a, rtol=None) @ b,)


def _bound(rule: Callable[..., Any], *functions: Any) -> dict[Any, Callable[..., Any]]:
    return {function: functools.partial(rule, function) for function in functions}


_linalg, _windows = np.linalg, np.lib.stride_tricks.sliding_window_view
RULES |= {
    **_bound(_reduction, np.nanmax, np.nanmin, np.nanmean, np.nanstd, np.mean, np.median, np.ptp),
    **_bound(_reduction, np.count_nonzero, np.squeeze),
    **_bound(_along, np.argmax, np.argmin, np.cumsum),
    **_bound(_joined, np.concatenate, np.stack),
    **_bound(_moving, np.hstack, np.vstack, np.dstack, np.column_stack, np.split, np.roll),
    **_bound(_moving, np.broadcast_to),
    **_bound(_entrywise, np.nan_to_num, np.round, np.astype),
    **_bound(_entrywise, np.zeros_like, np.ones_like),
    **_bound(_on_matrices, _linalg.eigh, _linalg.eigvalsh, _linalg.eigvals),
    **_bound(_on_matrices, _linalg.inv, _linalg.slogdet),
    np.sum: functools.partial(_reduction, np.add.reduce),
    np.prod: functools.partial(_reduction, np.multiply.reduce),
    np.max: functools.partial(_reduction, np.maximum.reduce),
    np.min: functools.partial(_reduction, np.minimum.reduce),
    np.any: functools.partial(_reduction, np.logical_or.reduce),
    np.all: functools.partial(_reduction, np.logical_and.reduce),
    np.fmax.reduce: functools.partial(_reduction, np.fmax.reduce, axis=0),
    np.fmin.reduce: functools.partial(_reduction, np.fmin.reduce, axis=0),
    np.argsort: lambda a, axis=-1, **options: _reduction(np.argsort, a, axis, **options),
    np.sort: lambda a, axis=-1: _reduction(np.sort, a, axis),
    np.copy: lambda a: Batched(a.rows.copy()),
    np.diff: lambda a: Batched(np.diff(a.rows)),
    np.shape: lambda a: a.shape,
    np.ndim: lambda a: a.ndim,
    np.size: lambda a: a.size,
    np.ravel: lambda a: Batched(a.rows.reshape(size(), a.size)),
    np.swapaxes: lambda a, *axes: Batched(a.rows.swapaxes(*_shifted(axes))),
    np.diag: lambda a: _diagonal(a) if a.ndim == 2 else _where(np.eye(len(a), dtype=bool), a, 0),
    _windows: lambda a, width, axis: Batched(_windows(a.rows, width, _shifted(axis))),
    np.diagonal: _diagonal,
    np.transpose: _transpose,
    np.where: _where,
    np.matmul: _matmul,
    np.tensordot: _tensordot,
    _linalg.norm: lambda a, *, axis=None: _reduction(_linalg.norm, a, axis),
    _linalg.solve: _solve,
    _linalg.lstsq: _least_squares,
}
