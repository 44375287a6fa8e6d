"""Whether a function is smooth, read from its trace. What is not known to be smooth is doubted.

A doubted value is an unknown shift m, which is followed through x - m, exp, sums and log in case
it cancels, as in a softmax. Arbitrary whole numbers stand in for m.
"""

import os
from collections.abc import Callable, Sequence, Set
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from smcjax.core.types import PyTree

SMOOTH = frozenset(
    """add add_any sub neg mul div fma fmuladd pow integer_pow square one_minus_square polynomial
    sqrt rsqrt cbrt exp exp2 expm1 exp2m1 log log2 log1p log2p1 logistic sin cos tan sinpi cospi
    tanpi asin acos atan asinpi acospi atanpi sinh cosh tanh asinh acosh atanh erf erfc erf_inv
    lgamma digamma polygamma zeta igamma igammac regularized_incomplete_beta bessel_i0e bessel_i1e
    reduce_sum reduce_prod reduce_window_sum cumsum cumprod cumlogsumexp dot_general
    conv_general_dilated bcoo_dot_general bcsr_dot_general fft real imag complex conj
    cholesky lu qr eigh svd triangular_solve tridiagonal_solve custom_linear_solve
    broadcast_in_dim reshape squeeze transpose rev concatenate stack unstack split tile pad slice
    dynamic_slice dynamic_update_slice gather scatter scatter-add scatter-sub scatter-mul select_n
    convert_element_type copy device_put name optimization_barrier sharding_constraint reshard
    jit closed_call eval_jaxpr remat2 checkpoint custom_jvp_call cond scan""".split()
)
GUARDS = frozenset("eq ne is_finite".split())
"""Tests that hold at single points, such as fill the hole in sin(x) / x."""
KINKS = frozenset("abs max min clamp reduce_max reduce_min cummax cummin sort top_k".split())

# Functions of JAX that are smooth, though they are computed piece by piece.
_FUNCTIONS = frozenset(
    """logaddexp logaddexp2 logsumexp logmeanexp softmax log_softmax log1mexp xlogy xlog1py ndtr
    log_ndtr ndtri erfcx logit betaln gamma_real gammasgn i0 i1 sinc hypot squareplus standardize
    solve inv det slogdet lstsq pinv expm""".split()
)
_KINKED = frozenset("elu celu selu leaky_relu hard_tanh sparse_plus interp".split())
_NDTR = "mul abs lt erf add gt erfc sub erfc select_n select_n mul".split()
_CALLS = "jit", "closed_call", "eval_jaxpr", "remat2", "checkpoint", "custom_jvp_call"


class _Moving(NamedTuple):
    """A smooth function of the argument, plus `shift` or, if `is_factor`, times exp(`shift`)."""

    shift: Any = 0
    is_factor: bool = False


Values = list[_Moving | None]
"""`None` is a value that the argument does not move."""


def is_made_of(primitives: Set[str], function: Callable[[PyTree], PyTree], x: PyTree) -> bool:
    """Whether `x` moves the result only through these primitives and known smooth functions."""
    jaxpr = jax.make_jaxpr(function)(x).jaxpr
    return not _is_doubted(_Reader(primitives).read(jaxpr, [_Moving()] * len(jaxpr.invars)))


def has_derivatives(function: Callable[[PyTree], PyTree], x: PyTree, twice: bool) -> bool:
    """Whether JAX can take a forward derivative and, if `twice`, one of the gradient."""

    def total(x: PyTree) -> Any:
        return sum((jnp.sum(a) for a in jax.tree.leaves(function(x))), jnp.zeros(()))

    try:
        jax.eval_shape(jax.jacfwd(total), x)
        if twice:
            jax.eval_shape(jax.jacfwd(jax.grad(total)), x)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


class _Reader:
    def __init__(self, primitives: Set[str]) -> None:
        self.primitives, self.rng = primitives, np.random.default_rng(0)
        self.functions = _FUNCTIONS | _KINKED if primitives >= KINKS else _FUNCTIONS

    def read(self, jaxpr: Any, inputs: Values) -> Values:
        known = dict(zip(jaxpr.invars, inputs, strict=True))

        def look_up(variables: Sequence[Any]) -> Values:
            return [known.get(var) if isinstance(var, core.Var) else None for var in variables]

        for number, eqn in enumerate(jaxpr.eqns):
            if any(values := look_up(eqn.invars)):
                known.update(zip(eqn.outvars, self.apply(eqn, values), strict=True))
                first = _start_of_ndtr(jaxpr, number)
                if first is not None and not _is_doubted(look_up(first.invars)):
                    known[eqn.outvars[0]] = _Moving()
        return look_up(jaxpr.outvars)

    def apply(self, eqn: Any, values: Values) -> Values:
        name, inner = eqn.primitive.name, list(core.jaxprs_in_params(eqn.params))
        if name in _CALLS and not _is_among(self.functions, inner[0]):
            return self.read(inner[0], values)
        if _is_doubted(values):
            found = _follow(eqn, values)
            return [found] if found else self.doubt(eqn)
        moving: Values = [_Moving() if _is_real(var) else None for var in eqn.outvars]
        is_arccot = name.startswith("atan2") and not values[0]  # which never crosses the cut
        is_listed = name in self.primitives or is_arccot
        if not is_listed or (name == "convert_element_type" and not any(moving)):
            return self.doubt(eqn)
        if name in ("cond", "scan", "while"):
            for jaxpr in inner:
                if _is_doubted(self.read(jaxpr, _inputs_of_body(eqn, jaxpr, values))):
                    return self.doubt(eqn)
        return moving

    def doubt(self, eqn: Any) -> Values:
        return [_Moving(self.rng.integers(1, 2**40, var.aval.shape)) for var in eqn.outvars]


def _follow(eqn: Any, values: Values) -> _Moving | None:
    """The shift of the result, if it has one."""
    name, shape = eqn.primitive.name, eqn.outvars[0].aval.shape
    shifts = [
        np.broadcast_to(value.shift if value else 0, var.aval.shape)
        for value, var in zip(values, eqn.invars, strict=True)
    ]
    kinds = {value.is_factor for value in values if value and np.any(value.shift)}
    is_factor, shift = True in kinds, shifts[0]
    if len(kinds) > 1:
        return None
    if name in (("mul", "div") if is_factor else ("add", "sub")):
        shift = shift + shifts[1] if name in ("mul", "add") else shift - shifts[1]
    elif name == "neg" and not is_factor:
        shift = -shift
    elif name == ("log" if is_factor else "exp"):
        is_factor = not is_factor
    elif name == "broadcast_in_dim":
        new_axes = set(range(len(shape))) - set(eqn.params["broadcast_dimensions"])
        shift = np.expand_dims(shift, tuple(new_axes))
    elif name == "squeeze" or (name == "reshape" and eqn.params["dimensions"] is None):
        shift = shift.reshape(shape)
    elif is_factor and name == "reduce_sum" and not np.ptp(shift, eqn.params["axes"]).any():
        shift = shift.max(eqn.params["axes"])
    elif not (is_factor and (name == "abs" or (name == "add" and np.all(shift == shifts[1])))):
        return None
    return _Moving(np.broadcast_to(shift, shape), is_factor)


def _inputs_of_body(eqn: Any, jaxpr: Any, values: Values) -> Values:
    """Every real number that a loop carries is taken to move, and none that only counts."""
    if eqn.primitive.name == "cond":
        return values[1:]
    if eqn.primitive.name == "while":
        return [_Moving() if _is_real(var) else None for var in jaxpr.invars]

    def count_whole(outer: Any, inner: Any) -> int:  # the others are scanned over, or stacked
        return sum(a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True))

    end = count_whole(eqn.invars, jaxpr.invars)
    carried = range(end - count_whole(eqn.outvars, jaxpr.outvars), end)
    return [
        _Moving() if i in carried and _is_real(eqn.invars[i]) else value
        for i, value in enumerate(values)
    ]


def _is_among(functions: Set[str], jaxpr: Any) -> bool:
    name, _, place = jaxpr.debug_info.func_src_info.partition(" at ")
    is_listed = name.removeprefix("_").removesuffix("_impl") in functions
    return is_listed and place.startswith(os.path.dirname(jax.__file__) + os.sep)


def _start_of_ndtr(jaxpr: Any, last: int) -> Any:
    """The first equation of an `ndtr` that ends here. JAX 0.10 leaves no name on it."""
    run = jaxpr.eqns[max(last + 1 - len(_NDTR), 0) : last + 1]
    return run[0] if [eqn.primitive.name for eqn in run] == _NDTR else None


def _is_doubted(values: Values) -> bool:
    return any(value and np.any(value.shift) for value in values)


def _is_real(var: Any) -> bool:
    return bool(jnp.issubdtype(var.aval.dtype, jnp.inexact))
