"""Filtering, smoothing and the likelihood of a chain: scaled where that is exact, else in logs."""

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.posterior import total_log_likelihood
from smcjax.discrete import logspace, scaled
from smcjax.discrete.chain import Chain, Filtered, Smoothed


def filter(chain: Chain) -> Filtered:
    return _filter(chain) if chain.is_homogeneous else logspace.filter(chain)


def smooth(chain: Chain) -> Smoothed:
    return _smooth(chain) if chain.is_homogeneous else logspace.smooth(chain)


def log_likelihood(chain: Chain) -> Array:
    if chain.is_homogeneous:
        return _log_likelihood(chain)
    return total_log_likelihood(logspace.forward(chain).increments)


# These are jitted so that each is traced and differentiated once for each shape.


@jax.jit
def _filter(chain: Chain) -> Filtered:
    passed = scaled.forward(chain)
    is_exact = scaled.is_exact(chain, passed)
    return jax.lax.cond(is_exact, lambda: passed.result, lambda: logspace.filter(chain))


@jax.jit
def _smooth(chain: Chain) -> Smoothed:
    passed = scaled.forward(chain)
    is_exact = scaled.is_exact(chain, passed)
    return jax.lax.cond(
        is_exact, lambda: scaled.backward(chain, passed), lambda: logspace.smooth(chain)
    )


@jax.custom_jvp
def _log_likelihood(chain: Chain) -> Array:
    return total_log_likelihood(_filter(chain).increments)


@_log_likelihood.defjvp
def _score(primals: tuple[Chain], tangents: tuple[Chain]) -> tuple[Array, Array]:
    """Fisher's identity. The smoother is differentiable in turn, which gives the higher orders."""
    (chain,), (change,) = primals, tangents
    increments, probs, counts, slopes = _smooth(chain)
    factors = change.initial, change.transition, change.observation
    terms = [
        jnp.sum(expected * factor.log if factor.mass is None else slope * factor.mass)
        for factor, expected, slope in zip(factors, (probs[0], counts, probs), slopes, strict=True)
    ]
    return total_log_likelihood(increments), terms[0] + terms[1] + terms[2]
