"""Distributions over real numbers."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special, stats

from smcjax.dist.draws import student_t
from smcjax.core.constraints import positive
from smcjax.core.distribution import Support
from smcjax.core.linalg import LOG_2PI
from smcjax.core.record import param
from smcjax.core.types import Parameter
from smcjax.dist.draws import gamma
from smcjax.dist.elementwise import Elementwise, log_beta, reciprocal_and_log, safe_log, times
from smcjax.dist.incomplete import incomplete_beta, incomplete_gamma
from smcjax.dist.saddle import deviance, stirling

_NOT_NEGATIVE = Support("not negative", low=0)


class Normal(Elementwise, kw_only=False):
    """The normal distribution, with standard deviation `scale`."""

    loc: Parameter = 0.0
    scale: Parameter = param(1.0, positive)

    def sample(self, key: Array) -> Array:
        return self.loc + self._std() * jax.random.normal(key, self._shape)

    def _log_density(self, x: Array) -> Array:
        inverse_scale, log_scale = reciprocal_and_log(self.scale)
        return -0.5 * (((x - self.loc) * inverse_scale) ** 2 + LOG_2PI) - log_scale

    def _valid(self) -> Array:
        return jnp.asarray(True)  # the logarithm already makes a bad scale NaN

    def _filler(self) -> Array:
        return jax.lax.stop_gradient(self.loc)

    def _gaussian(self) -> tuple[Array, Array]:
        return jnp.broadcast_to(self.loc, self._shape), jnp.diag(self._std().ravel() ** 2)

    def _std(self) -> Array:
        return jnp.broadcast_to(jnp.where(self.scale >= 0, self.scale, jnp.nan), self._shape)

    def _moments(self) -> tuple[Array, Array]:
        return self._broadcast(self.loc, self.scale**2)

    def _cdf(self, x: Array) -> Array:
        return special.ndtr((x - self.loc) / self.scale)


class StudentT(Elementwise, kw_only=False):
    """Student's t distribution, shifted and scaled."""

    df: Parameter = param(constraint=positive)
    loc: Parameter = 0.0
    scale: Parameter = param(1.0, positive)

    def sample(self, key: Array) -> Array:
        df = jnp.where(self.df > 0, self.df, 1)
        z = student_t(key, df, self._shape)
        reach = jnp.sqrt(jnp.finfo(z.dtype).max * jnp.minimum(df, 1)) / 2  # so z² / df is finite
        return self._or_nan(self.loc + self.scale * jnp.clip(z, -reach, reach))

    def _log_density(self, x: Array) -> Array:
        squared = ((x - self.loc) / self.scale) ** 2
        constant = log_beta(0.5, self.df / 2) + jnp.log(self.df) / 2 + jnp.log(self.scale)
        return -(self.df + 1) / 2 * jnp.log1p(squared / self.df) - constant

    def _valid(self) -> Array:
        return (self.df > 0) & (self.scale > 0)

    def _moments(self) -> tuple[Array, Array]:
        variance = jnp.where(self.df > 2, self.scale**2 * self.df / (self.df - 2), jnp.inf)
        return self._broadcast(jnp.where(self.df > 1, self.loc, jnp.nan), variance)

    def _cdf(self, x: Array) -> Array:
        z = (x - self.loc) / self.scale
        p, q = 1 / (1 + z**2 / self.df), 1 / (1 + self.df / z**2)
        tail = incomplete_beta(self.df / 2, jnp.asarray(0.5), p, q) / 2
        return jnp.where(z < 0, tail, 1 - tail)


class Laplace(Elementwise, kw_only=False):
    """The double exponential distribution, with mean absolute deviation `scale`."""

    loc: Parameter = 0.0
    scale: Parameter = param(1.0, positive)

    def sample(self, key: Array) -> Array:
        return self._or_nan(self.loc + self.scale * jax.random.laplace(key, self._shape))

    def _log_density(self, x: Array) -> Array:
        return stats.laplace.logpdf(x, self.loc, self.scale)

    def _smooth_in(self, x: Array) -> Array:
        return self._log_density(x)

    def _valid(self) -> Array:
        return self.scale > 0

    def _moments(self) -> tuple[Array, Array]:
        return self._broadcast(self.loc, 2 * self.scale**2)

    def _cdf(self, x: Array) -> Array:
        return stats.laplace.cdf(x, self.loc, self.scale)


class Uniform(Elementwise, kw_only=False):
    """The uniform distribution from `low` to `high`."""

    low: Parameter = 0.0
    high: Parameter = 1.0

    def sample(self, key: Array) -> Array:
        x = jax.random.uniform(key, self._shape, float, self.low, self.high)
        return self._or_nan(jnp.minimum(x, self.high))

    def _log_density(self, x: Array) -> Array:
        density = jnp.where(jnp.isnan(x), jnp.nan, -jnp.log(self.high - self.low))
        return jnp.where((x < self.low) | (x > self.high), -jnp.inf, density)

    def _valid(self) -> Array:
        return self.high > self.low

    def _edges(self, x: Array) -> list[Array]:
        return [self.low, self.high]

    def _moments(self) -> tuple[Array, Array]:
        return (self.low + self.high) / 2, (self.high - self.low) ** 2 / 12

    def _cdf(self, x: Array) -> Array:
        return jnp.clip((x - self.low) / (self.high - self.low), 0, 1)


class LogNormal(Elementwise, kw_only=False):
    """The distribution of exp(z), for z normal with mean `loc` and standard deviation `scale`."""

    loc: Parameter = 0.0
    scale: Parameter = param(1.0, positive)

    def sample(self, key: Array) -> Array:
        return _positive(jnp.exp(Normal(self.loc, self.scale).sample(key)))

    def _log_density(self, x: Array) -> Array:
        log_x = jnp.log(jnp.where(x <= 0, 1, x))
        density = Normal(self.loc, self.scale)._log_density(log_x) - log_x
        return jnp.where(x <= 0, -math.inf, density)

    def _valid(self) -> Array:
        return self.scale > 0

    def _support(self) -> Support:
        return _NOT_NEGATIVE

    def _moments(self) -> tuple[Array, Array]:
        mean = jnp.exp(self.loc + self.scale**2 / 2)
        return mean, mean**2 * jnp.expm1(self.scale**2)

    def _cdf(self, x: Array) -> Array:
        return Normal(self.loc, self.scale)._cdf(safe_log(jnp.maximum(x, 0)))


class Gamma(Elementwise, kw_only=False):
    """The gamma distribution, with mean `concentration / rate`."""

    concentration: Parameter = param(constraint=positive)
    rate: Parameter = param(1.0, positive)

    def sample(self, key: Array) -> Array:
        shape = jnp.where(self.concentration > 0, self.concentration, 1)
        return self._or_nan(_positive(gamma(key, *self._broadcast(shape)) / self.rate))

    def _log_density(self, x: Array) -> Array:
        a, inside, log_rate = self.concentration, jnp.where(x <= 0, 1, x), jnp.log(self.rate)
        log_x = jnp.log(inside)
        poisson = -deviance(a, a - self.rate * inside, log_rate + log_x) - stirling(a)
        at_zero = log_rate + times(jax.lax.stop_gradient(a) - 1, jnp.asarray(-math.inf))
        density = jnp.where(x == 0, at_zero, poisson + jnp.log(a) - log_x)
        return jnp.where(x < 0, -math.inf, density)

    def _valid(self) -> Array:
        return (self.concentration > 0) & (self.rate > 0)

    def _support(self) -> Support:
        return _NOT_NEGATIVE

    def _moments(self) -> tuple[Array, Array]:
        return self.concentration / self.rate, self.concentration / self.rate**2

    def _cdf(self, x: Array) -> Array:
        return incomplete_gamma(self.concentration, self.rate * jnp.maximum(x, 0))


def _positive(draw: Array) -> Array:
    """The nearest positive float, for a draw that has rounded to 0 or to infinity."""
    limits = jnp.finfo(draw.dtype)
    return jnp.clip(draw, limits.tiny, limits.max)
