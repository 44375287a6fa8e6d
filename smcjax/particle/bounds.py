"""Upper bounds on a model's densities, for rejection sampling. Infinite where none is known."""

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.distribution import Distribution
from smcjax.core.steps import Step
from smcjax.core.traits import traits
from smcjax.core.types import PyTree, take


def log_transition_bound(step: Step, previous: PyTree, everywhere: bool = False) -> Array:
    """A bound on log f(· | p), for the states p in `previous` or `everywhere`."""
    form = traits(step).transition
    if hasattr(step.model, "log_transition_bound"):
        return jnp.asarray(step.model.log_transition_bound(step.u), float)
    if form.has_fixed_noise or (form.is_gaussian and not everywhere):
        return jax.vmap(lambda p: _peak(step.transition(p)))(previous).max()
    return jnp.asarray(0.0 if form.is_discrete else jnp.inf, float)


def log_observation_bound(step: Step, states: PyTree) -> Array:
    """A bound on log g(y | ·). `states` only supplies one valid state."""
    form = traits(step).observation
    if hasattr(step.model, "log_observation_bound"):
        return jnp.where(step.is_gap, 0.0, step.model.log_observation_bound(step.y, step.u))
    if form.has_fixed_noise:
        seen = step.observation(take(states, 0))
        mean = seen._gaussian()[0]  # type: ignore[index]
        return seen._observed_log_prob(jax.tree.map(lambda m, y: m + 0 * y, mean, step.y))
    return jnp.where(step.is_gap | form.is_discrete, 0.0, jnp.inf)


def _peak(gaussian: Distribution) -> Array:
    return gaussian.log_prob(gaussian._gaussian()[0])  # type: ignore[index]
