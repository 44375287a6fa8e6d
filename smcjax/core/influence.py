"""Which entries of a function's result are computed from some marked entries of its argument.

This follows the traced operations, and not their values, so a coefficient of 0 or a comparison
hides nothing. An operation that is not listed passes a mark to every entry of its results.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from smcjax.core.types import PyTree, is_float

AS_INTEGER, IN_ANY_WAY = 1, 2
"""The marks. The first is lost in integer arithmetic that can make a large number small, such as
subtraction, and becomes the second if the number is turned into a float."""

_SHRINKING = frozenset(
    "sub rem div sign and shift_right_arithmetic shift_right_logical eq ne lt le gt ge".split()
)
_ENTRYWISE = _SHRINKING | frozenset(
    "abs add atan2 ceil clamp convert_element_type copy cos erf exp exp2 expm1 floor integer_pow "
    "is_finite lgamma log log1p logistic max min mul neg not or pow round rsqrt select_n sin sqrt "
    "square stop_gradient tan tanh".split()
)
_REARRANGING = frozenset(
    "broadcast_in_dim concatenate pad reshape rev slice split squeeze stack transpose "
    "unstack".split()
)
_INDEXING = frozenset({"dynamic_slice", "gather"})
_CALLS = frozenset({"jit", "custom_jvp_call", "custom_vjp_call"})


class _Known(NamedTuple):
    """A variable's marks if it can have any, and its value if that is a constant."""

    marks: Array | None = None
    value: Any = None


def influenced(function: Callable[..., PyTree], marks: PyTree, *arguments: PyTree) -> PyTree:
    """Booleans shaped like the result. `marks` is shaped like the first argument, with 0 for none.

    It is traceable in `marks`. Only the shapes of the arguments matter.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    given = [_Known(jnp.asarray(a, jnp.int8)) for a in jax.tree.leaves(marks)]
    found = _follow(closed, given + [_Known()] * (len(closed.in_avals) - len(given)))
    results = [
        _marks(a, like) == IN_ANY_WAY for a, like in zip(found, closed.out_avals, strict=True)
    ]
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _follow(closed: Any, given: list[_Known]) -> list[_Known]:
    known = dict(zip(closed.jaxpr.invars, given, strict=True))
    pairs = zip(closed.jaxpr.constvars, closed.consts, strict=True)
    known |= {variable: _Known(value=value) for variable, value in pairs}

    def read(variable: Any) -> _Known:
        if isinstance(variable, core.Literal):
            return _Known(value=variable.val)
        return known.get(variable, _Known())

    for equation in closed.jaxpr.eqns:
        results = _results(equation, list(map(read, equation.invars)))
        known.update(zip(equation.outvars, results, strict=False))
    return list(map(read, closed.jaxpr.outvars))


def _results(equation: Any, operands: list[_Known]) -> list[_Known]:
    name, parameters = equation.primitive.name, equation.params

    def applied(*values: Any) -> list[Array]:
        results = equation.primitive.bind(*values, **parameters)
        return results if equation.primitive.multiple_results else [results]

    values, marks = [a.value for a in operands], [a.marks for a in operands if a.marks is not None]
    if not marks:
        is_plain = name in _ENTRYWISE | _REARRANGING | {"iota"}
        is_constant = is_plain and all(value is not None for value in values)
        return [_Known(value=a) for a in applied(*values)] if is_constant else []
    if name in _CALLS:
        return _follow(parameters.get("jaxpr") or parameters["call_jaxpr"], operands)
    if name in _REARRANGING:
        return list(map(_Known, applied(*map(_marks, operands, (v.aval for v in equation.invars)))))
    if name in _INDEXING and all(value is not None for value in values[1:]):
        parameters = parameters | ({"fill_value": 0} if name == "gather" else {})
        return list(map(_Known, applied(marks[0], *values[1:])))
    if name.startswith("reduce_") and "axes" in parameters:
        marks = [jnp.max(a, parameters["axes"], initial=0) for a in marks]
    elif name not in _ENTRYWISE:
        marks = [jnp.max(a, initial=0) for a in marks]
    mark = functools.reduce(jnp.maximum, marks)
    if any(is_float(variable.aval) for variable in equation.outvars):
        mark = jnp.sign(mark) * IN_ANY_WAY
    elif name in _SHRINKING:
        mark = jnp.where(mark == AS_INTEGER, 0, mark)
    return [_Known(jnp.broadcast_to(mark, variable.aval.shape)) for variable in equation.outvars]


def _marks(variable: _Known, like: Any) -> Array:
    return jnp.zeros(like.shape, jnp.int8) if variable.marks is None else variable.marks
