"""Draws that stay right at large arguments, where JAX's rejection tests are lost in rounding.

There a distribution is nearly normal, and a draw is a polynomial in a normal one.
"""

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.types import epsilon

_LARGE = 1000  # a variance from which the expansion's cdf is right to 1e-6
_ROUNDING = 1e-3  # the most that is borne in the logarithm of a chance of acceptance


def poisson(key: Array, rate: Array) -> Array:
    """JAX draws these in float32, whatever the precision."""
    is_large = rate > _LARGE
    small = jax.random.poisson(key, jnp.where(is_large, 0, rate))
    return jnp.where(is_large, _cornish_fisher(key, rate, 0.0), small)


def binomial(key: Array, n: Array, p: Array, q: Array) -> Array:
    """Up to a mean of 10, JAX adds up waiting times, which needs no test."""
    rarer = jnp.minimum(p, q)
    is_large = (n * epsilon() > _ROUNDING) & (n * rarer > 10)
    small = jax.random.binomial(key, jnp.where(is_large, 0, n), rarer).astype(int)
    count = jnp.where(is_large, _cornish_fisher(key, n * rarer, rarer), small)
    return jnp.where(p < 0.5, count, jnp.where(_fits(n), n.astype(int) - count, -1))


def gamma(key: Array, a: Array, shape: tuple[int, ...]) -> Array:
    """With rate 1. For large `a` it is Wilson and Hilferty's cube."""
    is_large = a * epsilon() > _ROUNDING
    d = jnp.where(is_large, a, 1)
    e = jax.random.normal(key, shape) / (3 * jnp.sqrt(d)) - 1 / (9 * d)
    return jnp.where(is_large, d + d * e * (3 + e * (3 + e)), jax.random.gamma(key, a, shape))


def _cornish_fisher(key: Array, mean: Array, p: Array | float) -> Array:
    """A binomial count, or a Poisson one if p is 0, with Sheppard's correction for its rounding."""
    z, std, skew = jax.random.normal(key, mean.shape), jnp.sqrt(mean * (1 - p)), 1 - 2 * p
    kurtosis = (1 - 6 * p * (1 - p)) * (z**3 - 3 * z) / 24
    second = kurtosis - skew**2 * (2 * z**3 - 5 * z) / 36 - z / 24
    whole = jnp.floor(mean)  # added as an integer, since floats this large may all be even
    rest = jnp.floor(mean - whole + std * z + skew * (z**2 - 1) / 6 + second / std + 0.5)
    count = jnp.maximum(whole.astype(int) + rest.astype(int), 0)
    return jnp.where(_fits(whole + jnp.maximum(rest, 0)), count, -1)


def _fits(count: Array) -> Array:
    return count < float(jnp.iinfo(jnp.result_type(int)).max)
