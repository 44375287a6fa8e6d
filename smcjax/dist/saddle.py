"""Log-probabilities of counts in which nothing large cancels: Loader's saddle-point form.

With log k! = k log k - k + stirling(k), the terms that grow with the counts gather into deviances:

    log Poisson(k; m)     = -deviance(k, m) - stirling(k)
    log Binomial(k; n, p) = -deviance(k, np) - deviance(n - k, nq)
                            + stirling(n) - stirling(k) - stirling(n - k)
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import gammaln

from smcjax.core.linalg import LOG_2PI

_STIRLING = 1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360
_NEAR = 0.2  # the largest (k - m) / (k + m) at which the deviance is a series


def stirling_error(x: Array) -> Array:
    """log x! less Stirling's formula for it, from x = 10 on."""
    inverse = 1 / x
    return inverse * polynomial(_STIRLING, inverse * inverse)


@jax.jit
def stirling(k: Array) -> Array:
    """log k! - k log k + k."""
    is_small, log_k = k < 10, jnp.log(jnp.where(k == 0, 1, k))
    series = (LOG_2PI + log_k) / 2 + stirling_error(jnp.where(is_small, 10, k))
    return jnp.where(is_small, gammaln(k + 1) + k * (1 - log_k), series)


@jax.custom_jvp
def deviance(k: Array, excess: Array, log_mean: Array) -> Array:
    """k log(k / m) - (k - m), from k - m and log m, each as exact as the caller can make it."""
    return _deviance(k, excess, log_mean)


@functools.partial(deviance.defjvp, symbolic_zeros=True)
def _deviance_change(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    (k, excess, log_mean), value = primals, deviance(*primals)
    dk, d_excess, d_log_mean = (0.0 if isinstance(t, SymbolicZero) else t for t in tangents)
    change = -excess * d_log_mean
    if not isinstance(tangents[0], SymbolicZero):
        is_near, v, rest = _series(k, excess)
        far = jnp.log(jnp.where(k == 0, 1, k)) - jnp.where(log_mean == -jnp.inf, 0, log_mean)
        change += jnp.where(is_near, 2 * (v + rest), far) * dk
    return value, jnp.broadcast_to(jnp.where(k == 0, -d_excess, change), value.shape)


@jax.jit
def _deviance(k: Array, excess: Array, log_mean: Array) -> Array:
    is_near, v, rest = _series(k, excess)
    far = jnp.where(k == 0, 0, k * (jnp.log(k) - log_mean)) - excess
    return jnp.where(is_near, excess * v + 2 * k * rest, far)


def _series(k: Array, excess: Array) -> tuple[Array, Array, Array]:
    """log(k / m) = 2 (v + rest), for v = (k - m) / (k + m), if that is small."""
    total = 2 * k - excess
    is_near = jnp.abs(excess) < _NEAR * total
    v = excess / jnp.where(is_near, total, jnp.inf)
    terms = tuple(1 / (2 * n + 3) for n in range(10 if v.dtype.itemsize == 8 else 4))
    return is_near, v, v * v * v * polynomial(terms, v * v)


def log_binomial(a: Array, b: Array, excess: Array, log_p: Array, log_q: Array) -> Array:
    """The log-probability of `a` successes and `b` failures, where `excess` is a - (a + b) p."""
    ways = stirling(a + b) - stirling(a) - stirling(b)
    return ways - binomial_deviance(a, b, excess, log_p, log_q)


def binomial_deviance(a: Array, b: Array, excess: Array, log_p: Array, log_q: Array) -> Array:
    log_n = jnp.log(jnp.where(a + b == 0, 1, a + b))
    return deviance(a, excess, log_n + log_p) + deviance(b, -excess, log_n + log_q)


def polynomial(coefficients: Sequence[Any], x: Array) -> Any:
    """From the constant up."""
    return functools.reduce(lambda total, c: total * x + c, reversed(coefficients))
