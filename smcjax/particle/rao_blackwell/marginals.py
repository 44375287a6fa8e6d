"""Distributions at one step that use all of the filter's particles, and not one path."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from smcjax import dist
from smcjax.core.marginals import Marginals, WeightedPoints
from smcjax.core.steps import Step
from smcjax.core.traits import traits
from smcjax.core.types import PyTree, select
from smcjax.dist.mixture import Mixture
from smcjax.gaussian.marginals import Layout
from smcjax.gaussian.update import predict
from smcjax.particle.rao_blackwell.branching import branch
from smcjax.particle.rao_blackwell.parts import Particle, Parts
from smcjax.particle.weights import ParticleSet


def outcome_probs(history: ParticleSet, count: int, is_seen: Array, lag: int) -> Array:
    """`(T, count)` given the next `lag` to 2 `lag` observations. A particle is (outcome, ...).

    Two sets of particles are traced back together. At every `lag`-th observation the later is
    dropped, and the set of that step is taken up.
    """
    weights = jnp.exp(history.log_weights)
    own = jnp.arange(weights.shape[1], dtype=jnp.int32)

    def retreat(sets: Any, row: Any) -> tuple[Any, Array]:
        is_due, weights, ancestors, outcomes = row
        later, earlier = select(is_due, (sets[1], (own, weights)), sets)
        is_it = outcomes[later[0]] == jnp.arange(count)[:, None]
        probs = jnp.sum(jnp.where(is_it, later[1], 0), axis=1)
        return tuple((ancestors[index], w) for index, w in (later, earlier)), probs

    is_due = is_seen & (jnp.cumsum(is_seen) % max(lag, 1) == 0)
    rows = is_due, weights, history.ancestors, history.particles[0]
    return jax.lax.scan(retreat, 2 * ((own, weights[-1]),), rows, reverse=True)[1]


def prediction(step: Step, previous: Particle | None, weights: Array, key: Array) -> Marginals:
    """The step's observation, as a Gaussian for each outcome of each particle before it."""
    shapes = traits(step).signature
    blind = step._replace(y=jax.tree.map(lambda a: jnp.nan * a, step.y))
    _, log_probs, (particles, _, seen) = branch(Parts.mixture(blind), previous, key, len(weights))

    def component(particle: Particle, seen: Any) -> Any:
        mean, cov = predict(particle.mean, particle.cov, *seen)
        return _normals(*map(Layout.of(shapes.observation).unflatten, (mean, jnp.diag(cov) ** 0.5)))

    rows = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), (particles, seen))
    return Mixture(
        components=jax.vmap(component)(*rows),
        weights=(weights * jnp.exp(log_probs)).ravel(),
        supports=tuple(jax.tree.leaves(shapes.support)),
    )


def _normals(mean: PyTree, std: PyTree) -> Any:
    if isinstance(mean, dict):
        return dist.Joint(**{name: _normals(mean[name], std[name]) for name in mean})
    return dist.Normal(mean, std)


class Merged(Marginals):
    """The marginals of whole paths, with sharper ones for the listed parts."""

    paths: WeightedPoints
    listed: WeightedPoints

    @property
    def points(self) -> PyTree:
        return self.paths.points

    @property
    def weights(self) -> Array:
        return self.paths.weights

    def _leading(self) -> int:
        return self.paths._leading()

    def _mean(self) -> PyTree:
        return self.paths._mean() | self.listed._mean()

    def _std(self) -> PyTree:
        return self.paths._std() | self.listed._std()

    def _crps(self, y: PyTree) -> PyTree:
        return self.paths._crps(y)

    def _quantile(self, level: Array) -> PyTree:
        return self.paths._quantile(level) | self.listed._quantile(level)
