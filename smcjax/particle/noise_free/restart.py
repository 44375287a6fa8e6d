"""A filter that starts again, from the first step, whenever its particles have worn thin.

When too few `lines` are left, all the steps so far are made again with the twisted proposal of
their observations alone. That can cost O(T²) in all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.control import in_any_series
from smcjax.core.linalg import matmul
from smcjax.core.steps import Step
from smcjax.core.traits import traits
from smcjax.core.types import PyTree, select
from smcjax.gaussian import laplace
from smcjax.gaussian.disturbances import Disturbances, Point, Rule
from smcjax.gaussian.noise import linearized
from smcjax.gaussian.twist import Move, Quadratic, expand_observation
from smcjax.gaussian.update import predict_cov
from smcjax.particle.filter import Filter
from smcjax.particle.noise_free.lines import accumulated, effective_lines, mean_and_spread, renews
from smcjax.particle.noise_free.proposal import Particle, Steered
from smcjax.particle.weights import ParticleSet, equal, unless_padding

_LEAST_LINES, _LEAST_PARTICLES = 1 / 4, 1 / 16  # of the effective sample size at its best
_WORSE = 5.0  # nats by which a restart's likelihood falls short if it has found a poor mode


class _State(NamedTuple):
    """
    Attributes:
        best: the highest effective sample size since the last restart, or 0 until it has begun.
        total: the log-likelihood so far.
        mode: that of the last restart, from which the next one searches.
    """

    particles: ParticleSet
    best: Array
    total: Array
    mode: Point
    has_restarted: Array


class Restarting(NamedTuple):
    """
    Attributes:
        filter: gives the options, and not the proposal.
        is_concave: whether the observations are log-concave, so that each may twist its step.
    """

    path: Disturbances
    filter: Filter
    is_concave: Array

    def run(self, key: Array, start: Array | int = 0) -> tuple[ParticleSet, Array]:
        """The particles after each step, and whether it has restarted.

        It begins at `start`, or later while the state is diffuse. Until then the weights are NaN.
        """
        (model, series), size = self.path, self.filter.size
        is_proper = not any(self.path.form.is_diffuse)

        def advance(before: _State, t: Array) -> _State:
            tried, is_renewed = self._step(before.particles, Step.of(model, series, t), key)
            goes_on = before.best > 0
            least = jnp.where(is_renewed, _LEAST_PARTICLES, _LEAST_LINES) * before.best
            is_due = (t >= start) & (~goes_on | (tried.ess < least))
            waits = ~goes_on & (t + 1 < length)
            idle = before.particles._replace(increment=jnp.where(waits, 0, jnp.nan))
            tried = select(goes_on, tried, idle)
            best = jnp.where(is_due, tried.ess, jnp.maximum(before.best, tried.ess))
            best = jnp.where(goes_on, jnp.maximum(best, 1), 0)
            kept = before._replace(particles=tried, best=best, total=before.total + tried.increment)

            def restart() -> _State:
                new = self._restarted(before, t, is_renewed & goes_on, jax.random.fold_in(key, t))
                is_better = (new.best > tried.ess) & ~(goes_on & (new.total < kept.total - _WORSE))
                return select(is_due & is_better, new, kept)

            return jax.lax.cond(in_any_series(is_due), restart, lambda: kept)

        def real_step(before: _State, t: Array) -> tuple[_State, ParticleSet]:
            idle = before._replace(particles=before.particles.unmoved())
            after = unless_padding(series, t, lambda: advance(before, t), idle)
            log_weights = jnp.where(after.best > 0, after.particles.log_weights, jnp.nan)
            return after, after.particles._replace(log_weights=log_weights)

        length = series.num_steps if series.length is None else series.length
        blank, zero = Particle.blank(size, self.path.layout.size), jnp.zeros(())
        best = jnp.where(is_proper & (start == 0), float(size), zero)
        first = _State(ParticleSet.of(blank, equal(size)), best, zero, self.path.origin, zero > 0)
        last, history = jax.lax.scan(real_step, first, jnp.arange(series.num_steps))
        return history, last.has_restarted

    def _step(self, before: ParticleSet, step: Step, key: Array) -> tuple[ParticleSet, Array]:
        """A step twisted by its own observation, and whether the noise renews the state."""
        previous, spread = mean_and_spread(before.particles.x, before.log_weights)
        origin = jnp.zeros_like(previous)
        first = linearized(Step.of(*self.path, 0), None, origin)
        previous = jnp.where(step.t == 0, first[0], previous)
        mean, matrix, factor = select(step.t == 0, first, linearized(step, previous, origin))
        noise_cov = matmul(factor, factor.T)
        cov = predict_cov(spread, matrix, noise_cov)
        is_renewed = renews(accumulated(matrix, noise_cov), cov)

        centre = laplace.update(step, mean, cov)[0].mean
        is_trusted = self.is_concave & self.path.form.is_additive & jnp.isfinite(centre).all()
        centre, seen = jnp.where(is_trusted, centre, mean), traits(step).observation
        psi = expand_observation(step, self.path.layout.unflatten, centre, seen.has_fixed_noise)
        psi = Quadratic(centre, *select(is_trusted, psi[1:], (0, 0)))
        rule, _ = Rule.of_step(Move(mean - centre, matrix, factor), psi, origin, origin + 1)

        proposal = Steered(path=self.path, rule=rule, before=previous)
        after = self.filter.replace(proposal=proposal).advance(before, step, key)
        increment = jnp.where(step.is_gap & jnp.isfinite(after.increment), 0, after.increment)
        return _counted(after._replace(increment=increment), is_renewed), is_renewed

    def _restarted(self, before: _State, t: Array, is_renewed: Array, key: Array) -> _State:
        """Its `best` is 0 if it fails."""
        path = self.path.up_to(t)
        rule, _ = path.maximize(tolerance=1e-3, start=before.mode)
        is_sound = jnp.isfinite(rule.push[0]).all()
        filter = self.filter.replace(proposal=Steered.by(path, rule))

        def advance(s: Array, carry: PyTree) -> PyTree:
            after = filter.advance(carry[0], Step.of(*path, s), key)
            return after, carry[1] + after.increment, jnp.minimum(carry[2], after.guide_ess)

        _, blank = filter.from_start(Step.of(*path, 0))
        first = ParticleSet.of(blank, equal(filter.size)), jnp.zeros(()), jnp.asarray(np.inf, float)
        last, total, least = jax.lax.fori_loop(0, is_sound * (t + 1), advance, first)
        last = _counted(last._replace(guide_ess=least, increment=total - before.total), is_renewed)
        best = jnp.where(jnp.isfinite(total), last.ess, 0)
        return _State(last, best, total, rule.point, jnp.asarray(True))


def _counted(after: ParticleSet, is_renewed: Array) -> ParticleSet:
    """With the effective number of lines as its `ess`. Renewed particles each begin a line."""
    own = jnp.arange(len(after.log_weights), dtype=jnp.int32)
    lines = jnp.where(is_renewed, own, after.particles.origin)
    ess = jnp.minimum(effective_lines(lines, jnp.exp(after.log_weights)), after.guide_ess)
    particles = after.particles._replace(origin=lines)
    return after._replace(particles=particles, ess=jnp.where(after.ess > 0, ess, 0))
