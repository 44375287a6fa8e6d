"""Binomial, Poisson and gamma draws, each a formula in a few uniform numbers.

Under `vmap` a rejection loop runs until the last particle has accepted, and at large arguments its
test is lost in rounding. These have no loop. Their distribution functions are right to 1e-6, and
to the rounding of float32.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smcjax.core.platform import is_accelerator
from smcjax.core.threefry import cipher, is_default
from smcjax.dist.saddle import polynomial

_SUMMED = 24  # counts below this come from the probabilities themselves
_LEAST_MEAN = 6  # below it a count reaches _SUMMED with a chance under 2e-8

# Cornish and Fisher's expansion with Sheppard's corrections: a count is the floor of
# mean + 1/2 + std z + Σ term[j] / std^j. Term j is Σ c[a][b] z^2a (pq)^b / divisor, times q - p if j
# is even, and z if it is odd.
_COUNT_TERMS = (
    (6, ((-1,), (1,))),
    (72, ((-2, 14), (-1, -2))),
    (1620, ((-32, -16), (14, 7), (6, 3))),
    (155520, ((2684, -5416, -1732), (-548, 1612, 1024), (-207, 468, 36))),
    (408240, ((-256, 2816, 1472), (-5189, 4348, -923), (675, -1188, -243), (228, -240, 12))),
)
# The same for a gamma variable of shape b: log(x / b) = Σ term[j] / √b^(j + 1). Term j is
# Σ c[a] z^2a / divisor, times z if j is even.
_GAMMA_TERMS = (
    (1, (1,)),
    (6, (-2, -1)),
    (36, (5, 1)),
    (1620, (-58, -59, -6)),
    (38880, (599, 232, 9)),
    (408240, (592, -817, -45, 24)),
    (146966400, (-418583, -149683, -44853, -3753)),
    (110224800, (217112, 226939, 77283, 12396, 540)),
    (21163161600, (-24039619, -17022320, -4411314, -416952, -5139)),
)
_BOOST = 4  # the least shape at which that holds


@jax.jit
def poisson(key: Array, rate: Array) -> Array:
    return _as_integer(*upper_quantile(uniforms(key, rate.shape)[0], rate, 0.0))


@jax.jit
def binomial(key: Array, n: Array, p: Array, q: Array) -> Array:
    rarer, whole = jnp.minimum(p, q), n.astype(int)
    u = uniforms(key, jnp.broadcast_shapes(n.shape, p.shape))[0]
    count = jnp.minimum(_as_integer(*upper_quantile(u, n * rarer, rarer)), whole)
    return jnp.where(p < 0.5, count, jnp.where(_fits(n), whole - count, -1))


def float_binomial(u: Array, n: Array, p: Array, q: Array) -> Array:
    """From a uniform number. As a float it may be larger than any integer."""
    rarer = jnp.minimum(p, q)
    count = jnp.clip(jnp.add(*upper_quantile(u, n * rarer, rarer)), 0, n)
    return jnp.where(p < 0.5, count, n - count)


@jax.jit
def gamma(key: Array, a: Array) -> Array:
    """With rate 1, and smooth in `a`. Gamma(a) is Gamma(a + 1) U^(1 / a)."""
    u = [one for stream in range(_BOOST // 2 + 1) for one in uniforms(key, a.shape, stream)]
    shrinking = sum(jnp.log(u[i]) / (a + i) for i in range(_BOOST))
    return (a + _BOOST) * jnp.exp(
        log_gamma_quantile(_upper_normal(u[_BOOST]), a + _BOOST) + shrinking
    )


def student_t(key: Array, df: Array, shape: tuple[int, ...]) -> Array:
    """JAX's own has a rejection loop, so an accelerator draws other numbers from the same key."""
    if not is_accelerator():
        return jax.random.t(key, df, shape)
    normal_key, gamma_key = jax.random.split(key)
    half = jnp.broadcast_to(df / 2, shape)
    return jax.random.normal(normal_key, shape) * jnp.sqrt(half / gamma(gamma_key, half))


def uniforms(key: Array, shape: tuple[int, ...], stream: int = 0) -> list[Array]:
    """Two arrays in (0, 1], to 31 bits. Each stream of a key gives others."""
    if is_default(key):
        words = list(cipher(key, shape, stream))
    else:
        words = list(jax.random.bits(jax.random.fold_in(key, stream), (2, *shape), "u4"))
    return [((word >> 1).astype("i4").astype(float) + 0.5) * 2.0**-31 for word in words]


def upper_quantile(u: Array, mean: Array, p: Array | float) -> tuple[Array, Array]:
    """The count that is exceeded with chance `u`: binomial for p ≤ 1/2, and Poisson for p = 0.

    Returns:
        Two whole numbers that add up to it, since floats as large as their sum may all be even.
    """
    u, mean, p = lax.stop_gradient(jnp.broadcast_arrays(u, mean, p))
    return _base(mean), _count_kernel(u, mean, p)


def log_gamma_quantile(z: Array, b: Array) -> Array:
    """log(x / b), where Gamma(b) is at the level of the standard normal z."""
    terms = [
        (1 if j % 2 else z) * polynomial([c / divisor for c in row], z * z)
        for j, (divisor, row) in enumerate(_GAMMA_TERMS)
    ]
    return polynomial([0.0, *terms], lax.rsqrt(b))


@jax.custom_batching.custom_vmap
@jax.jit
def _count_kernel(u: Array, mean: Array, p: Array) -> Array:
    """The quantile less its `_base`, in one flat loop.

    Without the barriers XLA copies it into each of its uses, and gives each product of a constant p
    a kernel of its own. It vectorises only an array's last axis, which may be short.
    """
    shape, (u, mean, p) = u.shape, lax.optimization_barrier((u.ravel(), mean.ravel(), p.ravel()))
    # A sum that rounding has left short of u gives a typical count, and not a far one.
    deviation = jnp.where(mean < _LEAST_MEAN, 0, _deviation(_upper_normal(u), mean, p))
    summed, expanded = _summed(u, mean, p), jnp.floor(mean - _base(mean) + 0.5 + deviation)
    return lax.optimization_barrier(jnp.where(summed < _SUMMED, summed, expanded)).reshape(shape)


@_count_kernel.def_vmap
def _many_counts(size: int, is_batched: Any, *arrays: Array) -> tuple[Array, bool]:
    return _count_kernel(*jnp.broadcast_arrays(*arrays)), True


def _base(mean: Array) -> Array:
    return jnp.where(mean < 1000, 0, jnp.floor(mean))


def _summed(u: Array, mean: Array, p: Array) -> Array:
    """How many of the chances of exceeding 0, 1, ..., _SUMMED - 1 are above u."""
    log_mass = mean * jnp.where(p < 1e-20, -1, jnp.log1p(-p) / p)
    mass, first, odds = jnp.exp(log_mass), mean / (1 - p), p / (1 - p)
    above = jnp.where(log_mass > -1e-3, polynomial([0, -1, -1 / 2, -1 / 6], log_mass), 1 - mass)
    excess, count = above - jnp.minimum(u, 1 - np.finfo(u.dtype).epsneg), jnp.zeros(u.shape, "i4")
    for k in range(_SUMMED):
        count += excess >= 0
        mass *= (first - k * odds) * (1 / (k + 1))
        excess -= mass
    return count


def _deviation(z: Array, mean: Array, p: Array) -> Array:
    pq, std = p * (1 - p), jnp.sqrt(mean * (1 - p))
    terms = [
        (z if j % 2 else 1 - 2 * p)
        * polynomial([polynomial([c / divisor for c in row], pq) for row in rows], z * z)
        for j, (divisor, rows) in enumerate(_COUNT_TERMS)
    ]
    return std * z + polynomial(terms, 1 / std)


def _upper_normal(u: Array) -> Array:
    most = 1 - np.finfo(u.dtype).epsneg
    return math.sqrt(2) * lax.erf_inv(jnp.clip(1 - 2 * u, -most, most))


def _as_integer(whole: Array, rest: Array) -> Array:
    count = jnp.maximum(whole.astype(int) + rest.astype(int), 0)
    return jnp.where(_fits(whole + jnp.maximum(rest, 0)), count, -1)


def _fits(count: Array) -> Array:
    return count < float(jnp.iinfo(jnp.result_type(int)).max)
