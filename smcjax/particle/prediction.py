"""An observation's distribution, from the particles of the step before:

p(y) = Σ_i w[i] ∫ g(y | x) f(x | previous[i]) dx
"""

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.linalg import matmul
from smcjax.core.marginals import Marginals
from smcjax.core.steps import Step
from smcjax.core.traits import traits
from smcjax.core.types import PyTree, take
from smcjax.dist import Normal
from smcjax.dist.mixture import Mixture
from smcjax.gaussian.chain import prior_factor
from smcjax.gaussian.marginals import Layout
from smcjax.gaussian.quadrature import dense_rule
from smcjax.particle.keys import particle_keys, split, uniform
from smcjax.particle.resampling import by_strata

_FEWEST_POINTS = 256


def predict(step: Step, previous: PyTree, weights: Array, key: Array) -> Marginals:
    """Resampling comes first: after sharp data one particle may hold all the weight."""
    forms, (ancestor_key, move_key, draw_key) = traits(step), split(key, 3)
    layout = Layout.of(forms.signature.state)
    count = max(len(weights), _FEWEST_POINTS, 4 * layout.size)
    previous, weights = resampled(previous, weights, ancestor_key, count)

    def move(previous: PyTree, noise: Array) -> PyTree:
        if type(prior := step.prior(previous)) is Normal:  # which needs no matrix
            return prior.loc + prior._std() * layout.unflatten(noise)
        mean, factor = prior_factor(step, previous)
        return layout.unflatten(mean + matmul(factor, noise))

    if (forms.initial if previous is None else forms.transition).is_gaussian:
        nodes, shares = dense_rule(count, layout.size)
        x, weights = jax.vmap(move)(previous, jnp.asarray(nodes)), weights * (count * shares)
    else:
        x = jax.vmap(lambda p, k: step.prior(p).sample(k))(previous, particle_keys(move_key, count))
    return Mixture.of_sample(step, forms.signature.as_state(x), weights, draw_key)


def resampled(particles: PyTree, weights: Array, key: Array, count: int) -> tuple[PyTree, Array]:
    """`count` particles of equal weight, which is NaN if that of any given one is."""
    ancestors = by_strata(uniform(key), weights, count)
    return take(particles, ancestors), jnp.full(count, weights.sum() / count)
