"""Block sampling (Doucet, Briers and Sénécal), for a step at which the filter collapses.

An observation that is sharp, surprising or of many components says much about the states before its
own, so no proposal for one state can save the filter. Instead the last few steps are made again,
from the particles before them, with the Laplace proposal of those steps' observations alone. The
weights stay exact, and the step's term of the likelihood replaces the block's earlier terms.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.control import in_any_series
from smcjax.core.linalg import matmul, symmetrize
from smcjax.core.marginals import weighted_sum
from smcjax.core.model import Model
from smcjax.core.platform import is_accelerator
from smcjax.core.record import static
from smcjax.core.series import Series
from smcjax.core.steps import Step
from smcjax.core.tracing import layout, zeros
from smcjax.core.traits import traits
from smcjax.core.types import PyTree, append, select, take
from smcjax.dist import MultivariateNormal
from smcjax.gaussian.chain import Path, prior_moments
from smcjax.gaussian.marginals import Layout, flatten
from smcjax.particle import modes
from smcjax.particle.filter import Filter
from smcjax.particle.keys import step_keys
from smcjax.particle.proposals import Twisted
from smcjax.particle.quality import is_collapsed
from smcjax.particle.weights import ParticleSet, equal, unless_padding

NAME = "block"
LENGTH = 4
_LEAST_SHARE = 0.5  # of the particles: the least effective sample size after a first collapse


class Row(NamedTuple):
    """A step, with the particles before it and its term. One that cannot be redone has t < 0."""

    step: Step
    particles: PyTree
    log_weights: Array
    increment: Array


class Block(NamedTuple):
    """The last `LENGTH` rows, and whether any step so far has been redone."""

    rows: Row
    has_redone: Array


class BlockFilter(Filter):
    """Until a step collapses, it draws exactly what the plain filter does.

    Attributes:
        redoes: if false, it only keeps the block, which compiles far sooner.
    """

    redoes: bool = static(True)

    @staticmethod
    def like(plain: Filter, redoes: bool = True) -> "BlockFilter":
        return BlockFilter(
            plain.proposal, plain.size, plain.resampling, plain.threshold, redoes=redoes
        )

    def run(
        self,
        model: Model,
        series: Series,
        key: Array,
        keep: Callable[[ParticleSet], PyTree] = lambda particles: particles,
    ) -> PyTree:
        """The loop begins between the halves of a step, so that it holds the only `_redone`.

        An accelerator would wait at every step to ask if that is needed, so it first runs without.
        """

        def advance(mends: bool, tried: ParticleSet, t: Array) -> tuple[ParticleSet, PyTree]:
            is_needed = _needs_mending(tried, series.is_real(t))
            after = self._mended(tried, key, is_needed) if mends else tried
            following = Step.of(model, series, jnp.minimum(t + 1, series.num_steps - 1))
            tried = unless_padding(
                series, t + 1, lambda: self._try(after, following, key), after.unmoved()
            )
            return tried, (keep(after._replace(block=after.block._replace(rows=None))), is_needed)

        def whole(mends: bool) -> tuple[PyTree, Array]:
            steps = jnp.arange(series.num_steps)
            return jax.lax.scan(functools.partial(advance, mends), first, steps)[1]

        first = self._try(None, Step.of(model, series, 0), key)
        if not is_accelerator():
            return whole(True)[0]
        kept, is_needed = whole(False)
        return jax.lax.cond(in_any_series(is_needed.any()), lambda: whole(True)[0], lambda: kept)

    def advance(self, before: ParticleSet | None, step: Step, key: Array) -> ParticleSet:
        tried = self._try(before, step, key)
        return self._mended(tried, key, _needs_mending(tried)) if self.redoes else tried

    def _try(self, before: ParticleSet | None, step: Step, key: Array) -> ParticleSet:
        """The plain step, added to the block."""
        after = super().advance(before and before._replace(block=None), step, key)
        if before is None:
            t = step.t if traits(step).initial.is_gaussian else step.t - 1
            row = Row(step._replace(t=t), zeros(after.particles), equal(self.size), after.increment)
        else:
            row = Row(step, before.particles, before.log_weights, after.increment)
        block = None if before is None else before.block
        if block is None or layout(jax.eval_shape(lambda a: take(a, 0), block.rows)) != layout(row):
            unused = row._replace(step=step._replace(t=jnp.full_like(step.t, -1)))
            rows = jax.tree.map(lambda a: jnp.stack(LENGTH * [a]), unused)
            block = Block(rows, jnp.asarray(False))
        return after._replace(block=block._replace(rows=_pushed(block.rows, row)))

    def _mended(self, tried: ParticleSet, key: Array, is_needed: Array) -> ParticleSet:
        step = take(tried.block.rows.step, -1)

        def redo() -> ParticleSet:
            redone = self._redone(tried, jax.random.fold_in(step_keys(key, step.t)[3], 0))
            return select(is_needed & (redone.ess > tried.ess), redone, tried)

        return jax.lax.cond(in_any_series(is_needed), redo, lambda: tried)

    def _redone(self, tried: ParticleSet, key: Array) -> ParticleSet:
        """Its `ess` is the least in the block, and 0 if the proposal would miss a mode."""
        rows, places = tried.block.rows, jnp.arange(LENGTH)
        is_used = rows.step.t >= 0
        unused = LENGTH - is_used.sum()
        order = jnp.minimum(places + unused, LENGTH - 1)
        first, steps = take(rows, order[0]), take(rows.step, order)
        series = Series(steps.y, steps, LENGTH - unused)
        seen, stride = _pushed(rows.particles, tried.particles), -(-self.size // modes.NUM_STARTS)
        starts = jax.vmap(jax.vmap(flatten), 1)(take(seen, (order, slice(None, None, stride))))
        chain, has_rival = modes.best(Path(_Steps.after(first), series), starts)

        def advance(before: ParticleSet, place: Array) -> tuple[ParticleSet, PyTree]:
            step = take(rows.step, place)
            initial = prior_moments(step, None) if traits(step).initial.is_gaussian else None
            proposal = Twisted(psi=chain.psi, initial=initial, start=first.step.t)
            filter = Filter(proposal, self.size, self.resampling, threshold=1.0)
            after = select(is_used[place], filter.advance(before, step, key), before)
            ess = jnp.where(is_used[place], after.guide_ess * (after.ess > 0), self.size)
            return after, (Row(step, before.particles, before.log_weights, after.increment), ess)

        start = ParticleSet.of(first.particles, first.log_weights)
        last, (redone, sizes) = jax.lax.scan(advance, start, places)
        terms = redone.increment - rows.increment.at[-1].set(0)
        return last._replace(
            ess=jnp.where(has_rival.any(), 0, jnp.minimum(last.ess, sizes.min())),
            increment=jnp.where(is_used, terms, 0).sum(),
            block=Block(redone, jnp.asarray(True)),
        )


def is_due(tried: ParticleSet) -> Array:
    """Whether the plain step is not good enough."""
    size = len(tried.log_weights)
    is_thin = tried.block.has_redone & (tried.ess > 0) & (tried.ess < _LEAST_SHARE * size)
    return is_collapsed(tried.ess, size) | is_thin


def _needs_mending(tried: ParticleSet, is_real: Array | bool = True) -> Array:
    step = take(tried.block.rows.step, -1)
    return is_due(tried) & is_real & ~step.is_gap & (step.t >= 0)


class _Steps(Model):
    """A block as a model of a flat state, whose input is a `Step` of the true model."""

    mean: Array
    cov: Array

    @staticmethod
    def after(row: Row) -> "_Steps":
        """Its first state has the moments that the row's particles predict."""
        means, covs = jax.vmap(lambda x: prior_moments(row.step, x))(row.particles)
        weights = jnp.exp(row.log_weights)
        mean, cov = weighted_sum(weights, (means, covs))
        spread = jnp.where(weights[:, None] > 0, means - mean, 0)
        cov = symmetrize(cov + matmul(weights * spread.T, spread))
        mean, cov = select(row.step.t == 0, prior_moments(row.step, None), (mean, cov))
        return _Steps(mean=mean, cov=cov)

    def initial(self, u: Step) -> Any:
        return MultivariateNormal(self.mean, self.cov)

    def transition(self, x: Array, u: Step) -> Any:
        return MultivariateNormal(*prior_moments(u, self._state(x, u)))

    def observation(self, x: Array, u: Step) -> Any:
        return u.observation(self._state(x, u))

    def _state(self, x: Array, step: Step) -> PyTree:
        return Layout.of(traits(step).signature.state).unflatten(x)


def _pushed(rows: PyTree, row: PyTree) -> PyTree:
    return append(take(rows, slice(1, None)), row)
