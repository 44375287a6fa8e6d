"""Distributions over whole numbers. They draw integers, and score integers or floats."""

import itertools
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from smcjax.core.constraints import nonnegative, positive, probability, simplex
from smcjax.core.distribution import MOST_OUTCOMES, Support
from smcjax.core.record import param
from smcjax.core.types import Parameter
from smcjax.dist.elementwise import Elementwise, log_beta, safe_log, times


class _Whole(Elementwise):
    """A subclass gives `_log_mass` on its support. An invalid argument draws -1."""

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

    def _log_trials(self, successes: Array, failures: Array) -> Array:
        if self.probs is None:
            log_yes, log_no = jax.nn.log_sigmoid(self.logits), jax.nn.log_sigmoid(-self.logits)
        else:
            log_yes, log_no = safe_log(self.probs), safe_log(1 - self.probs)
        return times(successes, log_yes) + times(failures, log_no)

    def _valid(self) -> Array:
        if self.probs is None:
            return ~jnp.isnan(self.logits)
        return (self.probs >= 0) & (self.probs <= 1)


class Bernoulli(_ProbsOrLogits):
    """0 or 1."""

    def sample(self, key: Array) -> Array:
        return self._as_draw(jax.random.bernoulli(key, self._chance()))

    def _log_mass(self, k: Array) -> Array:
        return self._log_trials(k, 1 - k)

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
        return self._as_draw(jax.random.binomial(key, self.total_count, self._chance()))

    def _log_mass(self, k: Array) -> Array:
        n = self.total_count
        ways = special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)
        return ways + self._log_trials(k, n - k)

    def _largest(self) -> Array:
        return self.total_count

    def _valid(self) -> Array:
        return super()._valid() & (self.total_count == jnp.abs(jnp.floor(self.total_count)))

    def _edges(self, x: Array) -> list[Array]:
        return [self.total_count]

    def _moments(self) -> tuple[Array, Array]:
        mean = self.total_count * self._chance()
        return mean, mean * (1 - self._chance())

    def _cdf(self, x: Array) -> Array:
        k, n = jnp.floor(x), self.total_count
        within = special.betainc(jnp.maximum(n - k, 1), jnp.maximum(k + 1, 1), 1 - self._chance())
        return jnp.where(k < 0, 0, jnp.where(k >= n, 1, within))


class Poisson(_Whole, kw_only=False):
    """Counts with mean `rate`."""

    rate: Parameter = param(constraint=nonnegative)

    def sample(self, key: Array) -> Array:
        return self._as_draw(jax.random.poisson(key, self.rate))

    def _log_mass(self, k: Array) -> Array:
        mass = times(k, safe_log(self.rate)) - self.rate - special.gammaln(k + 1)
        return jnp.where(self.rate == jnp.inf, -jnp.inf, mass)

    def _valid(self) -> Array:
        return self.rate >= 0

    def _moments(self) -> tuple[Array, Array]:
        return self.rate, self.rate

    def _cdf(self, x: Array) -> Array:
        return jnp.where(x < 0, 0, special.gammaincc(jnp.floor(jnp.maximum(x, 0)) + 1, self.rate))


class NegativeBinomial(_Whole, kw_only=False):
    """Counts with this `mean`, and variance mean + mean² / concentration."""

    mean: Parameter = param(constraint=nonnegative)
    concentration: Parameter = param(constraint=positive)

    def sample(self, key: Array) -> Array:
        mixing_key, count_key = jax.random.split(key)
        r = jnp.where(self.concentration > 0, self.concentration, 1)
        rate = self.mean * jax.random.gamma(mixing_key, r, self._shape) / r
        return self._as_draw(jax.random.poisson(count_key, rate))

    def _log_mass(self, k: Array) -> Array:
        r, ratio = self.concentration, self.mean / self.concentration
        ways = -log_beta(r, k + 1) - jnp.log(r + k)
        mass = ways + times(k, safe_log(ratio)) - (r + k) * jnp.log1p(ratio)
        return jnp.where(self.mean == jnp.inf, -jnp.inf, mass)

    def _valid(self) -> Array:
        return (self.mean >= 0) & (self.concentration > 0)

    def _moments(self) -> tuple[Array, Array]:
        return self._broadcast(self.mean, self.mean + self.mean**2 / self.concentration)

    def _cdf(self, x: Array) -> Array:
        r, k = self.concentration, jnp.floor(jnp.maximum(x, 0))
        return jnp.where(x < 0, 0, special.betainc(r, k + 1, r / (r + self.mean)))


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
