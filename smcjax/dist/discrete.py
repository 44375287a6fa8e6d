"""Distributions over whole numbers. They draw integers, and score integers or floats."""

import itertools
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.constraints import nonnegative, positive, probability, simplex
from smcjax.core.distribution import MOST_OUTCOMES, Support
from smcjax.core.record import param
from smcjax.core.threefry import split
from smcjax.core.types import Parameter
from smcjax.dist.draws import binomial, gamma, poisson
from smcjax.dist.elementwise import Elementwise, safe_log, times
from smcjax.dist.incomplete import incomplete_beta, incomplete_gamma
from smcjax.dist.saddle import deviance, log_binomial, stirling


class _Whole(Elementwise):
    """A subclass gives `_log_mass` on its support.

    An invalid argument draws -1, and so does a count too large for the type of integers.
    """

    _inside: ClassVar[float] = 0.0

    def _log_mass(self, k: Array) -> Array:
        raise NotImplementedError

    def _log_density(self, x: Array) -> Array:
        outside = (x < 0) | (x > self._largest()) | (jnp.floor(x) < x)
        return jnp.where(outside, -jnp.inf, self._log_mass(jnp.where(outside, 0, x)))

    def _largest(self) -> Array | float:
        return self._support().high

    def _support(self) -> Support:
        return Support("counts: 0, 1, 2 and so on", low=0, whole=True)

    def _outcomes(self) -> Array | None:
        size, components = self._support().high + 1, math.prod(self._shape)
        if size == math.inf or (components > 1 and int(size) ** components > MOST_OUTCOMES):
            return None
        outcomes = list(itertools.product(range(int(size)), repeat=components))
        return jnp.asarray(outcomes).reshape(-1, *self._shape)

    def _as_draw(self, values: Array) -> Array:
        return jnp.where(self._valid(), values.astype(int), -1)


class _ProbsOrLogits(_Whole):
    """A chance of success given as either `probs` or `logits`."""

    probs: Parameter = param(None, probability)
    logits: Parameter = None

    def _normalize(self) -> None:
        if (self.probs is None) == (self.logits is None):
            raise TypeError(f"{type(self).__name__} takes exactly one of probs= and logits=.")
        super()._normalize()

    def _chance(self) -> Array:
        return jax.nn.sigmoid(self.logits) if self.probs is None else self.probs

    def _chances(self) -> tuple[Array, Array]:
        """Of success and of failure."""
        return self._chance(), jax.nn.sigmoid(
            -self.logits
        ) if self.probs is None else 1 - self.probs

    def _log_chances(self) -> tuple[Array, Array]:
        if self.probs is None:
            return jax.nn.log_sigmoid(self.logits), jax.nn.log_sigmoid(-self.logits)
        return safe_log(self.probs), safe_log(1 - self.probs)

    def _valid(self) -> Array:
        if self.probs is None:
            return ~jnp.isnan(self.logits)
        return (self.probs >= 0) & (self.probs <= 1)


class Bernoulli(_ProbsOrLogits):
    """0 or 1."""

    def sample(self, key: Array) -> Array:
        return self._as_draw(jax.random.bernoulli(key, self._chance()))

    def _log_mass(self, k: Array) -> Array:
        log_p, log_q = self._log_chances()
        return times(k, log_p) + times(1 - k, log_q)

    def _mass(self, x: Array) -> Array | None:
        if self.probs is None or self._shape:
            return None
        return jnp.select([x == 1, x == 0, jnp.isnan(x)], [self.probs, 1 - self.probs, 1.0], 0.0)

    def _support(self) -> Support:
        return Support("0 or 1", low=0, high=1, whole=True)

    def _moments(self) -> tuple[Array, Array]:
        return self._chance(), self._chance() * (1 - self._chance())

    def _cdf(self, x: Array) -> Array:
        return jnp.where(x < 0, 0, jnp.where(x < 1, 1 - self._chance(), 1))


class Binomial(_ProbsOrLogits, kw_only=False):
    """The number of successes in `total_count` trials. `total_count` is never fitted."""

    total_count: Parameter = param(constraint=nonnegative, fixed=True)

    def sample(self, key: Array) -> Array:
        return self._as_draw(binomial(key, self.total_count, *self._chances()))

    def _log_mass(self, k: Array) -> Array:
        n, (p, q) = self.total_count, self._chances()
        return log_binomial(k, n - k, k * q - (n - k) * p, *self._log_chances())

    def _largest(self) -> Array:
        return self.total_count

    def _valid(self) -> Array:
        return super()._valid() & (self.total_count == jnp.abs(jnp.floor(self.total_count)))

    def _edges(self, x: Array) -> list[Array]:
        return [self.total_count]

    def _moments(self) -> tuple[Array, Array]:
        p, q = self._chances()
        return self.total_count * p, self.total_count * p * q

    def _cdf(self, x: Array) -> Array:
        k, n, (p, q) = jnp.floor(x), self.total_count, self._chances()
        within = incomplete_beta(jnp.maximum(n - k, 1), jnp.maximum(k + 1, 1), q, p)
        return jnp.where(k < 0, 0, jnp.where(k >= n, 1, within))


class Poisson(_Whole, kw_only=False):
    """Counts with mean `rate`."""

    rate: Parameter = param(constraint=nonnegative)

    def sample(self, key: Array) -> Array:
        return self._as_draw(poisson(key, self.rate))

    def _log_mass(self, k: Array) -> Array:
        mass = -deviance(k, k - self.rate, safe_log(self.rate)) - stirling(k)
        return jnp.where(self.rate == jnp.inf, -jnp.inf, mass)

    def _valid(self) -> Array:
        return self.rate >= 0

    def _moments(self) -> tuple[Array, Array]:
        return self.rate, self.rate

    def _cdf(self, x: Array) -> Array:
        k = jnp.floor(jnp.maximum(x, 0))
        return _in_range(x, incomplete_gamma(k + 1, self.rate, upper=True))


class NegativeBinomial(_Whole, kw_only=False):
    """Counts with this `mean`, and variance mean + mean² / concentration."""

    mean: Parameter = param(constraint=nonnegative)
    concentration: Parameter = param(constraint=positive)

    def sample(self, key: Array) -> Array:
        mixing_key, count_key = split(key, 2)
        r = jnp.where(self.concentration > 0, self.concentration, 1)
        rate = self.mean * gamma(mixing_key, *self._broadcast(r)) / r
        return self._as_draw(poisson(count_key, rate))

    def _log_mass(self, k: Array) -> Array:
        r, ratio = self.concentration, self.mean / self.concentration
        log_q, excess = -jnp.log1p(ratio), (k - self.mean) / (1 + ratio)
        mass = log_binomial(k, r, excess, safe_log(ratio) + log_q, log_q) - jnp.log1p(k / r)
        return jnp.where(self.mean == jnp.inf, -jnp.inf, mass)

    def _valid(self) -> Array:
        return (self.mean >= 0) & (self.concentration > 0)

    def _moments(self) -> tuple[Array, Array]:
        return self._broadcast(self.mean, self.mean + self.mean**2 / self.concentration)

    def _cdf(self, x: Array) -> Array:
        r, k = self.concentration, jnp.floor(jnp.maximum(x, 0))
        q, p = r / (r + self.mean), 1 / (1 + r / self.mean)
        return _in_range(x, incomplete_beta(r, k + 1, q, p))


def _in_range(x: Array, cdf: Array) -> Array:
    return jnp.where(x < 0, 0, jnp.where(x == jnp.inf, 1, cdf))


class Categorical(_ProbsOrLogits):
    """One of 0, ..., K - 1, with the categories along the last axis of `probs` or `logits`."""

    probs: Parameter = param(None, simplex)

    def _normalize(self) -> None:
        super()._normalize()
        if jax.tree.leaves(self)[0].ndim == 0:
            raise ValueError("Categorical got a scalar. Give one entry for each category.")

    def sample(self, key: Array) -> Array:
        return self._as_draw(jax.random.categorical(key, self._log_probs()))

    def _log_probs(self) -> Array:
        return jax.nn.log_softmax(self.logits) if self.probs is None else safe_log(self.probs)

    def _chance(self) -> Array:
        return jax.nn.softmax(self.logits) if self.probs is None else self.probs

    def _log_mass(self, k: Array) -> Array:
        mass = jnp.sum(jnp.where(k[..., None] == self._labels(), self._log_probs(), 0), axis=-1)
        return jnp.where(jnp.isnan(k), jnp.nan, mass)

    def _mass(self, x: Array) -> Array | None:
        if self.probs is None or self._shape:
            return None
        return jnp.where(jnp.isnan(x), 1, jnp.sum(jnp.where(x == self._labels(), self.probs, 0)))

    def _labels(self) -> Array:
        return jnp.arange(jax.tree.leaves(self)[0].shape[-1])

    def _influence(self, key: Array) -> Array:
        return sum(jax.tree.leaves(self), jnp.zeros(())).sum(axis=-1)

    @property
    def _shape(self) -> tuple[int, ...]:
        return jax.tree.leaves(self)[0].shape[:-1]

    def _valid(self) -> Array:
        chance = self._chance()
        return jnp.all(chance >= 0, axis=-1) & (jnp.abs(chance.sum(axis=-1) - 1) < 1e-4)

    def _support(self) -> Support:
        last = len(self._labels()) - 1
        return Support(f"the symbols 0 to {last}", low=0, high=last, whole=True)

    def _moments(self) -> tuple[Array, Array]:
        mean = jnp.sum(self._chance() * self._labels(), axis=-1)
        return mean, jnp.sum(self._chance() * (self._labels() - mean[..., None]) ** 2, axis=-1)

    def _cdf(self, x: Array) -> Array:
        return jnp.sum(jnp.where(self._labels() <= x[..., None], self._chance(), 0), axis=-1)
