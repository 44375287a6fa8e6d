"""A traced function evaluated in NumPy, which compiles nothing, to find its zeros and its rank.

An argument that is traced or `None`, and the result of any operation that is not listed, gets
arbitrary values. So an exact zero or a loss of rank in the result is the function's own.
"""

import functools
import string
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend import core

from smcjax.core.types import is_concrete

_CALLS = frozenset({"jit", "closed_call", "custom_jvp_call", "custom_vjp_call"})
_UFUNCS = {
    **{name: getattr(np, name) for name in "abs add cos exp expm1 log log1p sign sin sqrt".split()},
    **{"sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative},
    **{"square": np.square, "pow": np.power, "tanh": np.tanh, "max": np.maximum, "min": np.minimum},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal, "gt": np.greater},
    **{"ge": np.greater_equal, "and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert},
}


def evaluate(closed: Any, arguments: Sequence[Any]) -> list[np.ndarray]:
    """The results of a closed jaxpr. Only the operations that lead to them are run."""
    with np.errstate(all="ignore"):
        return _run(closed, arguments, _Arbitrary())


def arguments_read(closed: Any) -> list[int]:
    """The numbers of those that the results depend on."""
    read = [*closed.jaxpr.outvars, *(a for one in _needed(closed.jaxpr) for a in one.invars)]
    return [n for n, argument in enumerate(closed.jaxpr.invars) if any(a is argument for a in read)]


class _Arbitrary:
    """Numbers between 0.3 and 0.7, which suit most constraints: the same ones at every call."""

    @functools.cached_property
    def _random(self) -> np.random.Generator:
        return np.random.default_rng(0)

    def like(self, variable: Any) -> np.ndarray:
        values = self._random.uniform(0.3, 0.7, variable.aval.shape)
        kind = getattr(variable.aval.dtype, "kind", "f")
        return np.ones_like(values, variable.aval.dtype) if kind in "biu" else values


def _run(closed: Any, arguments: Sequence[Any], arbitrary: _Arbitrary) -> list[np.ndarray]:
    jaxpr = closed.jaxpr
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *arguments), strict=True))

    def read(variable: Any) -> np.ndarray:
        if isinstance(variable, core.Literal):
            return np.asarray(variable.val)
        is_numeric = isinstance(variable.aval.dtype, np.dtype)  # as a key is not
        if not (is_numeric and known.get(variable) is not None and is_concrete(known[variable])):
            known[variable] = arbitrary.like(variable)
        return np.asarray(known[variable])

    for equation in _needed(jaxpr):
        name, parameters = equation.primitive.name, equation.params
        operands = list(map(read, equation.invars))
        if name in _CALLS:
            results = _run(parameters.get("jaxpr") or parameters["call_jaxpr"], operands, arbitrary)
        elif name in _UFUNCS:
            results = [_UFUNCS[name](*operands)]
        elif name in _RULES:
            results = _RULES[name](*operands, out=equation.outvars[0].aval, **parameters)
            results = results if equation.primitive.multiple_results else [results]
        else:
            results = []
        known.update(zip(equation.outvars, results, strict=False))
    return list(map(read, jaxpr.outvars))


@functools.lru_cache(maxsize=1024)
def _needed(jaxpr: Any) -> list[Any]:
    wanted, equations = {a for a in jaxpr.outvars if isinstance(a, core.Var)}, []
    for equation in reversed(jaxpr.eqns):
        if wanted.intersection(equation.outvars):
            wanted.update(a for a in equation.invars if isinstance(a, core.Var))
            equations.append(equation)
    return equations[::-1]


def _broadcast(a: np.ndarray, out: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    new = tuple(set(range(out.ndim)) - set(broadcast_dimensions))
    return np.broadcast_to(np.expand_dims(a, new), out.shape)


def _slice(a: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any, **_: Any) -> Any:
    return a[tuple(map(slice, start_indices, limit_indices, strides or a.ndim * [1]))]


def _dynamic_slice(a: np.ndarray, *starts: Any, out: Any, **_: Any) -> np.ndarray:
    first = np.clip(np.array(starts, int), 0, np.subtract(a.shape, out.shape))
    return _slice(a, first, first + out.shape, None)


def _pad(a: np.ndarray, fill: Any, out: Any, padding_config: Any, **_: Any) -> Any:
    if np.min(padding_config, initial=0) < 0:
        return None
    result, ends = np.full(out.shape, fill, a.dtype), zip(padding_config, out.shape, strict=True)
    result[tuple(slice(low, size - high, gap + 1) for (low, high, gap), size in ends)] = a
    return result


def _dot(a: np.ndarray, b: np.ndarray, dimension_numbers: Any, **_: Any) -> np.ndarray:
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    left, right = string.ascii_lowercase[: a.ndim], list(string.ascii_uppercase[: b.ndim])
    for i, j in zip((*summed_a, *batch_a), (*summed_b, *batch_b), strict=True):
        right[j] = left[i]
    kept = [left[i] for i in batch_a] + [c for c in (*left, *right) if (c in left) != (c in right)]
    return np.einsum(f"{left},{''.join(right)}->{''.join(kept)}", a, b)


def _scatter(
    keep: int, a: np.ndarray, indices: Any, updates: Any, dimension_numbers: Any, **_: Any
) -> Any:
    """`a.at[...].set(updates)`, or `add` if the old entries are to be kept."""
    window, inserted, targets, *batching = dimension_numbers
    if any(batching):
        return None
    at = np.indices(updates.shape)
    starts = indices[tuple(at[axis] for axis in range(updates.ndim) if axis not in window)]
    places = np.zeros((a.ndim, *updates.shape), int)
    places[[axis for axis in range(a.ndim) if axis not in inserted]] = at[list(window)]
    for column, axis in enumerate(targets):
        places[axis] += starts[..., column]
    result, index = np.array(a), np.ravel_multi_index(tuple(places), a.shape, "clip")
    result.flat[index] = keep * result.flat[index] + updates
    return result


_RULES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *a, dimension, **_: np.concatenate(a, dimension),
    "convert_element_type": lambda a, out, **_: a.astype(out.dtype),
    "copy": lambda a, **_: a,
    "device_put": lambda a, *others, **_: a,
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "integer_pow": lambda a, y, **_: a**y,
    "iota": lambda out, dimension, **_: np.indices(out.shape, out.dtype)[dimension],
    "pad": _pad,
    "reduce_max": lambda a, axes, **_: a.max(tuple(axes)) if a.size else None,
    "reduce_sum": lambda a, axes, **_: a.sum(tuple(axes)),
    "reshape": lambda a, out, dimensions, **_: None if dimensions else a.reshape(out.shape),
    "rev": lambda a, dimensions, **_: np.flip(a, dimensions),
    "scatter": functools.partial(_scatter, 0),
    "scatter-add": functools.partial(_scatter, 1),
    "select_n": lambda which, *a, **_: np.choose(which.astype(int), a, mode="clip"),
    "slice": _slice,
    "split": lambda a, sizes, axis, **_: np.split(a, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda a, out, **_: a.reshape(out.shape),
    "stack": lambda *a, axis, **_: np.stack(a, axis),
    "stop_gradient": lambda a, **_: a,
    "transpose": lambda a, permutation, **_: a.transpose(permutation),
    "unstack": lambda a, axis, **_: list(np.moveaxis(a, axis, 0)),
}
