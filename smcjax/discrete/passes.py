"""Filtering, smoothing and the likelihood of a chain: scaled where that is exact, else in logs.

Each function only passes values between programs, so the host compiles the passes in logarithms
only if it needs them. A caller who knows that the scaled pass `is_exact`, or is not, can say so.
One who can try again in logarithms passes `OR_NAN`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.control import cond
from smcjax.core.posterior import total_log_likelihood
from smcjax.core.program import program
from smcjax.core.types import PyTree, is_concrete
from smcjax.discrete import logspace, scaled
from smcjax.discrete.chain import Chain, Filtered, Score, Smoothed

_LONGEST_IN_STAGES = 2048  # beyond, one program runs faster, since it stores only what is used

OR_NAN: Any = "scaled, and NaN if that underflows"

total = program(total_log_likelihood)


def filter(chain: Chain) -> Filtered:
    return _finished(_filter, chain, None)


def smooth(chain: Chain, with_counts: bool = False, is_exact: bool | None = None) -> Smoothed:
    return _finished(_smooth_with_counts if with_counts else _smooth, chain, is_exact)


def log_likelihood(chain: Chain, is_exact: bool | None = None) -> Array:
    is_plain = is_concrete(chain) or not chain.is_homogeneous
    return (_log_likelihood if is_plain else _with_score)(chain, is_exact)


def underflows(chain: Chain) -> Array:
    return scaled.underflows(chain, scaled.forward(chain))


def _finished(finish: Callable[..., PyTree], chain: Chain, is_exact: bool | None) -> PyTree:
    """`finish` takes the scaled forward pass, or `None` if it must work in logarithms."""
    if is_exact is False or not chain.is_homogeneous:
        return finish(chain, None)
    if chain.real.shape[0] > _LONGEST_IN_STAGES and is_concrete(chain):
        return program(_finished)(finish, chain, is_exact)
    passed = scaled.forward(chain)
    if is_exact is OR_NAN:
        return finish(chain, _undefined_if(scaled.underflows(chain, passed, in_any=False), passed))
    fails = not is_exact and scaled.underflows(chain, passed)
    return cond(fails, lambda: finish(chain, None), lambda: finish(chain, passed))


@program
def _undefined_if(fails: Array, passed: scaled.Forward) -> scaled.Forward:
    return passed._replace(increments=jnp.where(fails, jnp.nan, passed.increments))


@program
def _filter(chain: Chain, passed: scaled.Forward | None) -> Filtered:
    return logspace.filter(chain) if passed is None else passed.result


@program
def _smooth_with_counts(chain: Chain, passed: scaled.Forward | None) -> Smoothed:
    return logspace.smooth(chain) if passed is None else scaled.backward(chain, passed)[0]


@program
def _smooth(chain: Chain, passed: scaled.Forward | None) -> Smoothed:
    return _smooth_with_counts(chain, passed)._replace(counts=None)  # type: ignore[arg-type]


@program
def _slopes(chain: Chain, passed: scaled.Forward | None) -> tuple[Array, Score]:
    if passed is None:
        return logspace.score(chain)
    return passed.increments, scaled.backward(chain, passed)[1]


def _increments(chain: Chain, passed: scaled.Forward | None) -> Array:
    return (passed or logspace.forward(chain)).increments


def _log_likelihood(chain: Chain, is_exact: bool | None) -> Array:
    return total(_finished(_increments, chain, is_exact))


_with_score = jax.custom_jvp(_log_likelihood, nondiff_argnums=(1,))


@_with_score.defjvp
def _score(is_exact: bool | None, primals: tuple[Chain], tangents: tuple[Chain]) -> PyTree:
    """The slopes are differentiable in turn, which gives the higher orders."""
    (chain,), (change,) = primals, tangents
    increments, slopes = _finished(_slopes, chain, is_exact)
    terms = [jnp.sum(slope * moved.given) for slope, moved in zip(slopes, change[:3], strict=True)]
    return total(increments), terms[0] + terms[1] + terms[2]
