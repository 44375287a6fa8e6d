"""The filter. Each of N particles branches into all K outcomes, and N of the branches are kept.

    W[k, j] = w[j] · P(outcome k | particle j) · p(y | outcome k, particle j)

Branches are kept in proportion to q = √W, and then weigh W / (N q), which leaves the likelihood
unbiased. The root keeps a rare outcome alive until later observations can speak for it.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.steps import Step
from smcjax.core.traits import traits
from smcjax.core.types import take
from smcjax.gaussian.system import Affine
from smcjax.particle.filter import Filter
from smcjax.particle.keys import particle_keys, step_keys, uniform
from smcjax.particle.rao_blackwell import scalars
from smcjax.particle.rao_blackwell.parts import Known, Particle, Parts
from smcjax.particle.rao_blackwell.scalars import apart, entries, together
from smcjax.particle.resampling import by_strata
from smcjax.particle.weights import ParticleSet, equal, normalize, product


def kalman_step(
    parts: Parts, previous: Particle | None, known: Known, outcome: Array
) -> tuple[Particle, Array, Affine]:
    """The new particle, log p(y | its past), and the linearised observation."""
    if previous is None:
        move = scalars.move(parts, None, known)
        cov = move.cov
    else:
        move = scalars.move(parts, previous.values, known, apart(previous.mean))
        cov = scalars.predict_cov(apart(previous.cov), move)
    seen = scalars.observation(parts, known, move.value)
    mean, cov, log_density = scalars.update(cov, seen, entries(parts.step.y))
    particle = parts.particle(outcome, known, together(mean), together(cov))
    return particle, log_density, seen.as_affine()


def branch(parts: Parts, previous: Particle | None, key: Array, size: int) -> Any:
    """On axes `(K, N)`: the known parts, the outcome's log-probability, and `kalman_step`."""

    def one(outcome: Known, previous: Particle | None, key: Array) -> Any:
        before = None if previous is None else previous.values
        like, x, log_prob = traits(parts.step).signature.state, parts.state(outcome), jnp.zeros(())
        for number, (name, part) in enumerate(parts.each(before, x)):
            if name in outcome:
                log_prob = product(log_prob, part.log_prob(x[name]))
            elif name in parts.partition.drawn:
                drawn = part.sample(jax.random.fold_in(key, number) if number else key)
                x[name] = jax.tree.map(lambda a, b: a.astype(b.dtype), drawn, like[name])
        known = {name: a for name, a in x.items() if name not in parts.partition.integrated}
        return known, log_prob, kalman_step(parts, previous, known, jnp.zeros(()))

    each = jax.vmap(jax.vmap(one, (None, 0, 0)), (0, None, None))
    return each(parts.outcomes, previous, particle_keys(key, size))


class Branching(Filter):
    def advance(self, before: ParticleSet | None, step: Step, key: Array) -> ParticleSet:
        parts, keys, size = Parts.mixture(step), step_keys(key, step.t), self.size
        previous, carried = (None, equal(size)) if before is None else before[:2]
        known, log_probs, (_, log_densities, _) = branch(parts, previous, keys[0], size)
        branches = product(carried, product(log_probs, log_densities))
        branches, of_branches, log_total = normalize(branches.ravel())
        shares = jnp.exp(branches / 2)
        kept = by_strata(uniform(keys[1]), shares, size)
        outcomes, ancestors = kept // size, kept % size
        log_weights, ess, correction = normalize(branches[kept] / 2 + jnp.log(shares.sum() / size))
        particles = jax.vmap(functools.partial(kalman_step, parts))(
            take(previous, ancestors), take(known, (outcomes, ancestors)), outcomes
        )[0]
        return ParticleSet.of(particles, log_weights)._replace(
            ess=jnp.minimum(ess, of_branches),  # copies of one branch have equal weights
            ancestors=ancestors,
            log_guide=carried,
            is_resampled=jnp.asarray(True),
            increment=log_total + correction,
        )
