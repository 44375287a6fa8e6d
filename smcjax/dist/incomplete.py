"""The incomplete beta and gamma functions, which are the distribution functions of counts.

JAX's lose their digits as the arguments grow, and take ever longer. These do neither.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import ndtr

from smcjax.core.linalg import LOG_2PI
from smcjax.core.types import epsilon
from smcjax.dist.elementwise import safe_log
from smcjax.dist.saddle import binomial_deviance, stirling

_MOST_TERMS = 400
_LARGE = 50  # the least of a and b, from which the expansion is right to 2e-7


def incomplete_gamma(a: Array, x: Array, upper: bool = False) -> Array:
    """P(a, x), or the `upper` 1 - P(a, x): the limit of a beta variable as b grows."""
    b = jnp.asarray(epsilon() ** -2.5)
    kept = jnp.clip(x, 1 / b, b)
    p, q = kept / (b + kept), b / (b + kept)
    power = jnp.where(x < kept, x * b, 1) ** a  # where p underflows, P ∝ xᵃ
    if upper:
        return 1 - power + power * incomplete_beta(b, a, q, p)
    return power * incomplete_beta(a, b, p, q)


@jax.custom_jvp
def incomplete_beta(a: Array, b: Array, p: Array, q: Array) -> Array:
    """I_p(a, b). It takes q = 1 - p too, since either may be too near 1 to give the other."""
    return _incomplete_beta(a, b, p, q)


@functools.partial(incomplete_beta.defjvp, symbolic_zeros=True)
def _incomplete_beta_change(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> Any:
    """Each partial derivative is taken forwards, since a loop of unknown length has no reverse."""

    def slope(i: int) -> Array:
        def along(x: Array) -> Array:
            return _incomplete_beta(*primals[:i], x, *primals[i + 1 :])

        return jax.jvp(along, (primals[i],), (jnp.ones_like(primals[i]),))[1]

    moved = [(i, t) for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]
    return incomplete_beta(*primals), sum(slope(i) * t for i, t in moved)


@jax.jit
def _incomplete_beta(a: Array, b: Array, p: Array, q: Array) -> Array:
    excess = a * q - b * p
    deviance = binomial_deviance(a, b, excess, safe_log(p), safe_log(q))
    is_large = jnp.minimum(a, b) > _LARGE
    variance = a * (b / (a + b))
    front = variance * jnp.exp(stirling(a + b) - stirling(a) - stirling(b) - deviance)
    is_lower = excess > (p - q) / 2  # the fraction converges quickly for the smaller tail
    sides = zip((a, b, p, q, excess), (b, a, q, p, -excess), strict=True)
    tail = front / _fraction(~is_large, *(jnp.where(is_lower, *side) for side in sides))
    exact = jnp.where(is_lower, tail, 1 - tail)
    return jnp.where(is_large, _lugannani_rice(a, b, excess, deviance), exact)


def _fraction(is_needed: Array, a: Array, b: Array, p: Array, q: Array, excess: Array) -> Array:
    """pᵃ qᵇ / (B(a, b) I_p(a, b)), as DiDonato and Morris's continued fraction, by Lentz's method."""

    def advance(carry: Any) -> Any:
        m, value, c, d, is_open = carry
        last = a + (2 * m - 1)
        shared = m * (b - m) * p / last
        numerator = (a + (m - 1)) / last * ((a + b + (m - 1)) * p) * shared
        denominator = m + shared + (a + m) / (last + 2) * (excess + 1 + m * (1 + q))
        c, d = denominator + numerator / c, 1 / (denominator + numerator * d)
        value = jnp.where(is_open, value * c * d, value)
        return m + 1, value, c, d, is_open & (jnp.abs(c * d - 1) > max(2 * epsilon(), 1e-13))

    first = a / (a + 1) * (excess + 1)
    start = jnp.ones(()), first, first, jnp.zeros_like(first), is_needed & jnp.isfinite(first)
    return jax.lax.while_loop(lambda s: s[4].any() & (s[0] < _MOST_TERMS), advance, start)[1]


def _lugannani_rice(a: Array, b: Array, excess: Array, deviance: Array) -> Array:
    """Φ(w) + φ(w) (1 / w - 1 / u), and the next two terms of its expansion in the skewness s."""
    n = a + b
    std = jnp.sqrt(a * (b / n))
    u, s = -excess / std, (b - a) / n / std
    is_central = jnp.abs(u) < epsilon() ** 0.15  # where the difference is lost in rounding
    w = jnp.where(is_central, 1, jnp.sign(u) * jnp.sqrt(jnp.where(is_central, 1, 2 * deviance)))
    series = s / 3 - u * (s**2 / 12 + 1 / (4 * n))
    first = jnp.where(is_central, series, 1 / w - 1 / jnp.where(is_central, 1, u))
    w = jnp.clip(jnp.where(is_central, u / (1 + u * series), w), -40, 40)
    second = s * (s**2 / 540 + 1 / (20 * n)) + w / 288 * (s**2 + 3 / n) ** 2
    return jnp.clip(ndtr(w) + jnp.exp(-deviance - LOG_2PI / 2) * (first + second), 0, 1)
