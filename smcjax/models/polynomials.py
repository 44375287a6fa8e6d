"""Lag polynomials with their roots outside the unit circle, through partial autocorrelations.

The Durbin-Levinson recursion maps the cube (-1, 1)ᵖ one to one onto the stationary coefficients.
"""

import dataclasses
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.constraints import Constraint, Coordinates, interval
from smcjax.core.control import on_host
from smcjax.core.linalg import solve_lower
from smcjax.core.types import is_concrete

_CORRELATION = interval(-1, 1)


def to_partial(coefficients: Any, xp: ModuleType) -> Any:
    partial = coefficients[:0]
    while len(coefficients):
        last, rest = coefficients[-1], coefficients[:-1]
        partial = xp.concatenate([last[None], partial])
        coefficients = (rest + last * rest[::-1]) / xp.where(abs(last) == 1, 1, 1 - last**2)
    return partial


def from_partial(partial: Array) -> Array:
    coefficients = partial[:0]
    for last in partial:
        coefficients = jnp.append(coefficients - last * coefficients[::-1], last)
    return coefficients


def product(short: Any, seasonal: Any, period: int, xp: ModuleType) -> Any:
    """The coefficients of (1 + Σ short[i] Lⁱ) (1 + Σ seasonal[j] Lʲˢ), beginning with the 1."""
    first, count = xp.append(1.0, short), len(seasonal)
    terms = enumerate([1, *seasonal])
    return sum(c * xp.pad(first, (j * period, (count - j) * period)) for j, c in terms)


def quotient(numerator: Array, denominator: Array, count: int) -> Array:
    """The first coefficients of the power series: the response to an impulse."""
    numerator, denominator = (jnp.pad(a, (0, count))[:count] for a in (numerator, denominator))
    lags = np.subtract.outer(np.arange(count), np.arange(count))
    return solve_lower(jnp.tril(denominator[abs(lags)]), numerator)


def companion(blocks: Any, xp: ModuleType) -> Any:
    """The matrix that moves (z[t - 1], ..., z[t - p]) on, for `(p, K, K)` coefficients."""
    order, size, _ = blocks.shape
    return xp.vstack([xp.hstack(list(blocks)), np.eye((order - 1) * size, order * size)])


def spectral_radius(blocks: np.ndarray) -> float:
    return np.abs(np.linalg.eigvals(companion(blocks, np))).max()


def is_stable(coefficients: Any, xp: ModuleType) -> Any:
    return xp.all(xp.abs(to_partial(coefficients, xp)) < 1)


@dataclasses.dataclass(frozen=True)
class Stationary(Constraint):
    """The coefficients of 1 - Σ a[i] Lⁱ. If some are held, the others are their own coordinates."""

    sign = 1

    @property
    def description(self) -> str:
        return "stationary: a list of coefficients whose roots are outside the unit circle"

    @property
    def has_two_ends(self) -> bool:
        return True

    def holds(self, value: Any, xp: ModuleType) -> Any:
        return value.ndim == 1 and is_stable(value, xp)

    def coordinates(self, value: Array, held: np.ndarray) -> Coordinates:
        if held.any():
            return super().coordinates(value, held)
        inner = _CORRELATION.coordinates(to_partial(self.sign * value, jnp), held)
        return Coordinates(*inner[:3], lambda free: self.sign * from_partial(inner.rebuild(free)))


@dataclasses.dataclass(frozen=True)
class Invertible(Stationary):
    """The coefficients of 1 + Σ b[j] Lʲ. Any have a likelihood, but only these are fitted."""

    sign = -1

    @property
    def description(self) -> str:
        return "a list of finite coefficients"

    def holds(self, value: Any, xp: ModuleType) -> Any:
        return value.ndim == 1 and xp.all(xp.isfinite(value))

    def check_free(self, name: str, value: Array, held: np.ndarray) -> None:
        if is_concrete(value) and not is_stable(-on_host(value), np):
            raise ValueError(
                f"{name} is not invertible, so it cannot be fitted from there. Start it at zeros."
            )
