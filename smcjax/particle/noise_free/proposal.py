"""The twisted proposal of the disturbances z, and the weight of a whole path as a function of θ.

    z[t] = rule(θ) applied to x[t - 1] and to a standard normal ε[t],    x[t] = F(x[t - 1], z[t])
    term(θ) = Σ log g(y[t] | x[t]) + log p(z[t]) - log q(z[t])

For an affine F and no resampling, this is Durbin and Koopman's importance sampler. With ε held
still, the term has the log-likelihood's derivatives, also in what moves a noise-free part.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.linalg import half_log_det, matmul
from smcjax.core.model import Model
from smcjax.core.series import Series
from smcjax.core.steps import Step
from smcjax.core.types import PyTree, prepend, select, take
from smcjax.gaussian.disturbances import Disturbances, Point, Rule
from smcjax.particle.keys import antithetic
from smcjax.particle.proposals import Moves, Proposal

NAME = "disturbance"


class Particle(NamedTuple):
    """Flat states, the ε that made them, and the number of each one's ancestral line."""

    x: Array
    noise: Array
    origin: Array

    @staticmethod
    def blank(count: int, size: int) -> "Particle":
        x = jnp.zeros((count, size))
        return Particle(x, x, jnp.arange(count, dtype=jnp.int32))


class Guide(NamedTuple):
    """A rule for each step, and the `shares` that it was made with."""

    rule: Rule
    shares: Any


class Draws(NamedTuple):
    """`(T, M, D)` ε, and for its rule a point, where a Newton step led from that, and shares."""

    noise: Array
    point: Point
    improved: Point
    shares: Array


class Row(NamedTuple):
    """One step of a rule, for `(N, D)` deviations of the state before from `before`."""

    path: Disturbances
    step: Step
    rule: Rule
    before: Array

    def pull(self, previous: Array) -> tuple[Array, Array, Array]:
        """Where the path's own z leads, the mean of w in units of ε, and the look-ahead."""
        psi, link, z, precision, *_ = self.rule
        if self.path.form.is_affine:
            reached = link.prior.mean + matmul(previous, link.prior.matrix.T)
        else:
            reached = self._moved(previous, jnp.zeros_like(previous))
        slopes = psi.slope - matmul(reached, psi.curvature)
        pull = matmul(slopes, link.factor) - matmul(link.shrinkage, precision * z)
        return reached, pull, jnp.sum((psi.slope + slopes) * reached + pull**2, axis=1) / 2

    def draw(
        self, previous: Array, reached: Array, pull: Array, noise: Array
    ) -> tuple[Array, Array]:
        """The new deviations, and log g p / q."""
        psi, link, z, precision, *_ = self.rule
        w = matmul(pull + noise, link.shrinkage)
        if self.path.form.is_affine:
            deviations = reached + matmul(w, link.prior.factor.T)
        else:
            deviations = self._moved(previous, w)
        seen = jax.vmap(self.step.log_observation)(
            self.path.layout.unflatten(psi.centre + deviations)
        )
        log_ratio = jnp.sum(noise**2 - precision * (z + w) ** 2, axis=1) / 2
        return deviations, seen + log_ratio + half_log_det(link.shrinkage)

    def _moved(self, previous: Array, w: Array) -> Array:
        move = jax.vmap(self.path.move, (None, 0, 0))
        return move(self.step.t, self.before + previous, self.rule.z + w) - self.rule.psi.centre


class Steered(Proposal):
    """`rule` and `before` have a row for each step or, if `before` is a vector, are one row."""

    path: Disturbances
    rule: Rule
    before: Array

    name = NAME
    looks_ahead = True

    @staticmethod
    def by(path: Disturbances, rule: Rule) -> "Steered":
        return Steered(path=path, rule=rule, before=_before(rule))

    def from_start(self, first: Step, size: int) -> tuple[Proposal, PyTree]:
        blank = Particle.blank(size, self.before.shape[1])
        return self, blank._replace(x=blank.x + self.before[0])

    def moves(self, step: Step, previous: Particle, size: int) -> Moves:
        rows = self.rule, self.before
        row = Row(self.path, step, *(rows if self.before.ndim == 1 else take(rows, step.t)))
        deviations, lines = previous.x - row.before, previous.origin
        reached, pull, log_look_ahead = row.pull(deviations)

        def draw(ancestors: Array, key: Array) -> tuple[Particle, Array]:
            noise = antithetic(key, *deviations.shape)
            before, start, mean, origin = take((deviations, reached, pull, lines), ancestors)
            new, log_weights = row.draw(before, start, mean, noise)
            return Particle(row.rule.psi.centre + new, noise, origin), log_weights

        return Moves(log_look_ahead, draw)


def terms(model: Model, series: Series, draws: Draws) -> Array:
    """`(M,)` one for each draw.

    The rule's centre follows the mode to first order. If it stayed, a parameter that shifts the
    signal would change the proposal's spread and not the posterior's, which is noise in the score.
    """
    path = Disturbances(model, series)

    def follow(point: Point, _: None) -> tuple[Point, Rule]:
        rule = path.chain(point, shares=draws.shares)
        moved = jax.tree.map(
            lambda a, new, old: a + (new - old), point, rule.improved(), draws.improved
        )
        return select(draws.shares.all(), moved, point), rule

    rule = take(jax.lax.scan(follow, draws.point, length=2)[1], -1)

    def advance(previous: Array, rows: PyTree) -> tuple[Array, Array]:
        t, rule, before, noise = rows
        row = Row(path, Step.of(model, series, t), rule, before)
        reached, pull, _ = row.pull(previous)
        deviations, term = row.draw(previous, reached, pull, noise)
        return deviations, jnp.where(series.is_real(t), term, 0)

    rows = jnp.arange(series.num_steps), rule, _before(rule), draws.noise
    return jax.lax.scan(advance, jnp.zeros(draws.noise.shape[1:]), rows)[1].sum(axis=0)


def _before(rule: Rule) -> Array:
    return prepend(rule.psi.centre[0], rule.psi.centre[:-1])
