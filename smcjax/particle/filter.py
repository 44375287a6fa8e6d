"""The particle filter. One step draws ancestors a with probabilities p, moves them, and weighs:

    w'[i] = w[a[i]] / (N p[a[i]]) · g(y | x[i]) f(x[i] | previous[a[i]]) / q(x[i] | previous[a[i]])

p is w times any look-ahead weight. While the effective sample size of p is high enough, a[i] = i
and the first factor is w[i]. The product of Σ w' over the steps is an unbiased likelihood. The
look-ahead weight never stays in w, which is always that of p(x[t] | y[:t + 1]).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.loops import branch
from smcjax.core.model import Model
from smcjax.core.record import Record, static
from smcjax.core.series import Series
from smcjax.core.steps import Step
from smcjax.core.types import PyTree, prepend
from smcjax.particle.keys import step_keys
from smcjax.particle.proposals import Moves, Proposal
from smcjax.particle.resampling import SCHEMES
from smcjax.particle.weights import ParticleSet, equal, normalize, product, unless_padding


class Filter(Record, kw_only=False):
    proposal: Proposal
    size: int = static()
    resampling: str = static("stratified")
    threshold: float = static(0.5)

    def run(
        self,
        model: Model,
        series: Series,
        key: Array,
        keep: Callable[[ParticleSet], PyTree] = lambda particles: particles,
    ) -> PyTree:
        """What `keep` takes from the particles after each step. In the padding, they stay."""
        first = Step.of(model, series, 0)
        filter, placeholders = self.from_start(first)

        def advance(before: ParticleSet, t: Array) -> tuple[ParticleSet, PyTree]:
            def move() -> ParticleSet:
                return filter.advance(before, Step.of(model, series, t), key)

            after = unless_padding(series, t, move, before.unmoved())
            return after, keep(after)

        steps = jnp.arange(series.num_steps)
        if placeholders is not None:
            return jax.lax.scan(advance, ParticleSet.of(placeholders, equal(self.size)), steps)[1]
        start = self.advance(None, first, key)
        return prepend(keep(start), jax.lax.scan(advance, start, steps[1:])[1])

    def from_start(self, first: Step) -> tuple["Filter", PyTree]:
        """With particles to put before the first step, that step needs no code of its own."""
        proposal, placeholders = self.proposal.from_start(first, self.size)
        return self.replace(proposal=proposal), placeholders

    def advance(self, before: ParticleSet | None, step: Step, key: Array) -> ParticleSet:
        """One step. `before` is `None` at the first, and `key` is the same at all."""
        after = self.propose(before, step, step_keys(key, step.t))
        log_weights, ess, increment = normalize(after.log_weights)
        if not self.proposal.looks_ahead:
            increment = jnp.where(step.is_gap & jnp.isfinite(increment), 0, increment)
        return after._replace(log_weights=log_weights, ess=ess, increment=increment)

    def propose(self, before: ParticleSet | None, step: Step, keys: Array) -> ParticleSet:
        """The new particles, with w' not yet normalised."""
        moves = self.proposal.moves(step, before and before.particles, self.size)
        if before is None:
            parents = ParticleSet.of(None, equal(self.size))
        else:
            parents = self.resample(before, *self.guide(before, moves, step, keys[0]), keys[1])
        x, log_ratio = moves.draw(parents.ancestors, keys[2])
        return parents._replace(particles=x, log_weights=product(parents.log_weights, log_ratio))

    def guide(
        self, before: ParticleSet, moves: Moves, step: Step, key: Array
    ) -> tuple[Array, Array]:
        """log p, and its effective sample size."""
        if moves.log_look_ahead is None:
            return before.log_weights, before.ess
        return normalize(product(before.log_weights, moves.log_look_ahead))[:2]

    def resample(self, before: ParticleSet, log_p: Array, ess: Array, key: Array) -> ParticleSet:
        """The ancestors, and the weights that they pass on."""
        kept = before.unmoved()

        def draw() -> tuple[Array, Array]:
            a = SCHEMES[self.resampling](key, jnp.exp(log_p))
            if log_p is before.log_weights:
                return a, equal(self.size)
            return a, equal(self.size) + (before.log_weights - log_p)[a]

        if self.threshold >= 1:
            is_due, (a, log_w) = jnp.asarray(True), draw()
        else:
            is_due = ess < self.threshold * self.size
            a, log_w = branch(is_due, draw, lambda: (kept.ancestors, kept.log_weights))
        return kept._replace(
            ancestors=a, log_weights=log_w, log_guide=log_p, guide_ess=ess, is_resampled=is_due
        )
