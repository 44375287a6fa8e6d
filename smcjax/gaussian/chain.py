"""A Gaussian approximation of the whole path, for a model with Gaussian transitions.

Around a path c, each observation becomes a quadratic and each transition becomes affine. Passing
the quadratics backwards gives ψ[t](x) ≈ p(y[t:] | x[t] = x), which eliminates the block-tridiagonal
system. What is left is a chain that runs forwards:

    x[t] - c[t] = shift[t] + gain[t] (x[t - 1] - c[t - 1]) + factor[t] ε[t]

Its mean is one Newton step from c towards the mode.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.linalg import (
    diagonal,
    half_log_det,
    matmul,
    psd_cholesky,
    solve_lower,
    solve_upper,
)
from smcjax.core.model import Model
from smcjax.core.program import program, staged
from smcjax.core.series import Series, over_series
from smcjax.core.steps import Step, over_steps
from smcjax.core.tracing import zeros
from smcjax.core.traits import Traits, example_step, traits
from smcjax.core.types import PyTree, epsilon, prepend, select, take
from smcjax.dist import Normal
from smcjax.gaussian.marginals import Layout, flatten
from smcjax.gaussian.twist import Link, Move, Quadratic, expand_observation
from smcjax.gaussian.update import negligible

_MOST_STEPS, _MOST_HALVINGS = 100, 30
UNSETTLED = 0.02  # standard deviations that one more Newton step would move a state
_PROBES = 0.3, 1.0, 3.0, 10.0  # in standard deviations of the first state


class Chain(NamedTuple):
    """The look-ahead functions, and the forward chain in deviations from their centres."""

    psi: Quadratic
    links: Link

    @property
    def point(self) -> Array:
        return self.psi.centre

    def improved(self) -> Array:
        """One Newton step on."""
        return self.psi.centre + self.deviations()

    def deviations(self, noise: Array | None = None) -> Array:
        """x - c: `(T, D, M)` for this `(T, D, M)` ε, or `(T, D)` at the mean."""

        def advance(previous: Array, row: tuple[Link, Array | None]) -> tuple[Array, Array]:
            link, noise = row
            push = link.shift if noise is None else link.shift[:, None] + matmul(link.factor, noise)
            deviation = push + matmul(link.gain, previous)
            return deviation, deviation

        start = jnp.zeros((self.links.shift if noise is None else noise).shape[1:])
        return jax.lax.scan(advance, start, (self.links, noise))[1]

    def covariances(self) -> tuple[Array, Array]:
        """`(T, D, D)` of each state, and of the state before with it."""

        def spread(previous: Array, link: Link) -> PyTree:
            cross = matmul(previous, link.gain.T)
            cov = matmul(link.gain, cross) + matmul(link.factor, link.factor.T)
            return cov, (cov, cross)

        return jax.lax.scan(spread, 0 * self.links.gain[0], self.links)[1]

    def noise(self, deviations: Array) -> Array:
        """The inverse of `deviations`, if the transition's noise is not singular."""

        def of_step(link: Link, previous: Array, deviation: Array) -> Array:
            residual = deviation - link.shift[:, None] - matmul(link.gain, previous)
            return solve_upper(link.shrinkage, solve_lower(link.prior.factor, residual))

        return jax.vmap(of_step)(self.links, jnp.roll(deviations, 1, axis=0), deviations)

    def squared_lengths(self, residuals: Array) -> Array:
        """`(T,)` of `(T, D)` residuals, in the standard deviations of each link's noise."""

        def of_step(psi: Quadratic, link: Link, residual: Array) -> Array:
            seen = jnp.sum(residual * matmul(psi.curvature, residual))
            return seen - 2 * _log_normal(residual, link.prior.factor)[0]

        return jax.vmap(of_step)(self.psi, self.links, residuals)


def prior_moments(step: Step, previous: PyTree) -> tuple[Array, Array]:
    """The flat mean and covariance of a state, given the one before it or `None`."""
    prior = step.prior(previous)
    if (gaussian := prior._gaussian()) is not None:
        return flatten(gaussian[0]), gaussian[1]
    mean, variance = prior._moments()  # type: ignore[misc]
    return flatten(mean), jnp.diag(flatten(variance))


def prior_factor(step: Step, previous: PyTree) -> tuple[Array, Array]:
    """`prior_moments`, with a lower factor in place of the covariance."""
    if type(prior := step.prior(previous)) is Normal:
        return flatten(prior._moments()[0]), jnp.diag(flatten(prior._std()))
    mean, cov = prior_moments(step, previous)
    return mean, psd_cholesky(cov)


class Path(NamedTuple):
    """A model and a series, seen as a function of flat `(T, D)` paths.

    An `exact` chain has minus the true Hessian as its precision. Any other has a positive one.
    """

    model: Model
    series: Series

    @property
    def traits(self) -> Traits:
        return traits(example_step(self.model, self.series.inputs))

    @property
    def layout(self) -> Layout:
        return Layout.of(self.traits.signature.state)

    @property
    def is_real(self) -> Array:
        return self.series.is_real(jnp.arange(self.series.num_steps))

    def observations(self, centre: Array, exact: Array | bool = False) -> Quadratic:
        """Each observation's quadratic."""
        state, form = self.layout.unflatten, self.traits.observation

        def expand(step: Step, x: Array) -> Quadratic:
            is_curved = exact is not False and not form.is_affine
            return expand_observation(step, state, x, form.has_fixed_noise, is_curved and exact)

        return over_steps(expand, *self, centre)

    def expansion(self, centre: Array, exact: Array | bool) -> tuple[Move, tuple[Array, Array]]:
        """In deviations from a path: the affine moves, and the slope and curvature of the rest."""
        mean, factor = prior_factor(Step.of(*self, 0), None)
        later, left_out = over_steps(
            functools.partial(self._linearize, exact), *self, centre[:-1], centre[1:], start=1
        )
        mean, factor, matrix = prepend((mean, factor, np.zeros(factor.shape)), later)
        own = self.observations(centre, exact)[1:]
        if left_out is not None:
            left_out = select(self.is_real[1:], left_out, (0, 0))
            own = jax.tree.map(lambda a, b: a.at[:-1].add(b), own, left_out)
        offset, matrix, factor, own = select(
            self.is_real,
            (mean - centre, matrix, factor, own),
            (0, 0, np.eye(centre.shape[1])[None], (0, 0)),
        )
        return Move(offset, matrix, factor), own

    def chain(self, centre: Array, exact: Array | bool = False) -> Chain:
        moves, own = self.expansion(centre, exact)
        origin: Any = np.zeros(centre.shape[1])

        def retreat(later: PyTree, row: tuple[Move, PyTree]) -> PyTree:
            psi = Quadratic(origin, *row[1]).plus(*later)
            link, earlier = row[0].twist(psi)
            return earlier, (psi[1:], link)

        flat = origin, np.diag(origin)
        _, (psi, links) = jax.lax.scan(retreat, flat, (moves, own), reverse=True)
        return Chain(Quadratic(centre, *psi), links)

    def log_terms(self, chain: Chain) -> tuple[Array, Array]:
        """`(T,)` two terms whose difference is log p(x, y) at the centre, up to a constant.

        The second is the log-determinant of each transition's factor.
        """
        offset, _, factor = chain.links.prior
        exponent, log_scale = jax.vmap(_log_normal)(offset, factor)
        seen = over_steps(Step.log_observation, *self, self.layout.unflatten(chain.psi.centre))
        return exponent + jnp.where(self.is_real, seen, 0), log_scale

    def maximize(
        self, tolerance: float, num_exact: int = 0, start: Array | None = None
    ) -> tuple[Chain, Array]:
        """The chain at a local maximum, and the first of its `log_terms`."""

        def newton(path: Array, is_polishing: Array) -> PyTree:
            chain = self.chain(path, num_exact > 0 and is_polishing)
            fit, log_scale = self.log_terms(chain)
            return jnp.sum(fit - log_scale), chain.deviations(), (chain, fit)

        start = self._without_noise() if start is None else start
        return ascend(newton, start, tolerance, num_exact)[1]

    def is_settled(self, chain: Chain) -> Array:
        """Whether a further Newton step is negligible, or within the rounding of the states."""
        reach = jax.vmap(lambda link: jnp.linalg.norm(link.factor, axis=1))(chain.links)
        slack = UNSETTLED * reach + 100 * epsilon() * jnp.abs(chain.psi.centre)
        return jnp.all(jnp.abs(chain.links.shift) <= slack)

    def _move(self, step: Step, previous: Array) -> tuple[Array, Array]:
        return prior_factor(step, self.layout.unflatten(previous))

    def _without_noise(self) -> Array:
        def advance(x: Array, t: Array) -> tuple[Array, Array]:
            return jnp.where(self.series.is_real(t), self._move(Step.of(*self, t), x)[0], x), x

        first = prior_moments(Step.of(*self, 0), None)[0]
        return jax.lax.scan(advance, first, jnp.arange(1, self.series.num_steps + 1))[1]

    def _linearize(self, exact: Array | bool, step: Step, previous: Array, x: Array) -> PyTree:
        """A move's mean, factor and matrix; any slope and curvature that those leave out."""

        def moments(previous: Array) -> PyTree:
            mean, factor = self._move(step, previous)
            return mean, (mean, factor)

        def true(previous: Array, x: Array) -> Array:
            mean, factor = self._move(step, previous)
            return jnp.subtract(*_log_normal(x - mean, factor))

        def affine(p: Array) -> Array:
            return _log_normal(x - mean - matmul(matrix, p - previous), factor)[0]

        matrix, (mean, factor) = jax.jacfwd(moments, has_aux=True)(previous)
        form = self.traits.transition
        if form.is_affine or (form.has_fixed_noise and exact is False):
            return (mean, factor, matrix), None
        if exact is not False and not form.has_fixed_noise:  # for the true cross-derivative
            cross = jax.jacfwd(jax.grad(true, 1))(previous, x)
            matrix = jnp.where(exact, matmul(factor, matmul(factor.T, cross)), matrix)
        rest = Quadratic.of(lambda p: true(p, x) - affine(p), previous)
        return (mean, factor, matrix), (rest.slope, exact * rest.curvature)


class Approximation(NamedTuple):
    """What a particle filter needs of the chain at the mode.

    Attributes:
        mode: `(T, D)`, or 0 unless `is_sound`.
        is_sound: whether `psi` is finite.
        is_log_concave: whether the posterior seems to have one mode and light tails.
    """

    mode: Array
    chain: Chain
    is_sound: Array
    is_log_concave: Array

    @property
    def psi(self) -> Quadratic:
        return self.chain.psi


@staged
def approximate(model: Model, series: Series) -> Approximation:
    return Approximation(*_chain_at_mode(model, series), is_log_concave(model, series))


@program
def _chain_at_mode(model: Model, series: Series) -> tuple[Array, Chain, Array]:
    chain, _ = Path(model, series).maximize(tolerance=1e-3)
    is_sound = jnp.isfinite(flatten(take(chain.psi, 0))).all()  # a NaN spreads to the first step
    return jnp.where(is_sound, chain.psi.centre, 0), chain, is_sound


@program
def is_log_concave(model: Model, series: Series) -> Array:
    """For a series, or for every one of a stack."""
    return over_series(lambda one, _: _is_log_concave(Path(model, one)), series, None).all()


def _is_log_concave(path: Path) -> Array:
    """The transition must be affine. Each observation is probed along every axis of the state."""
    forms = path.traits
    if not (forms.transition.is_affine and forms.transition.is_smooth):
        return jnp.asarray(False)
    if not forms.observation.is_smooth:
        return jnp.asarray(False)
    mean, cov = prior_moments(Step.of(*path, 0), None)
    return has_concave_observations(path, mean, jnp.diag(jnp.sqrt(jnp.diag(cov))))


def has_concave_observations(path: Path, mean: Array, directions: Array) -> Array:
    """Each observation is probed from a state, along each row of `directions`."""
    distances = jnp.array([0.0, *_PROBES, *(-d for d in _PROBES)])
    offsets = distances[:, None, None] * directions

    def at(x: Array) -> Array:
        psi = path.observations(jnp.tile(x, (path.series.num_steps, 1)), exact=True)
        return jnp.all(
            jax.vmap(Quadratic.is_concave)(psi) | ~jnp.isfinite(psi.curvature).all((1, 2))
        )

    return jax.lax.map(at, mean + offsets.reshape(-1, len(mean))).all()


def _along_line(point: Array, step: Array, length: Array) -> Array:
    return jnp.where(length > 0, point + length * step, point)


def ascend(
    newton: Callable[[PyTree, Array], tuple[Array, PyTree, PyTree]],
    start: PyTree,
    tolerance: float,
    num_polishing: int = 0,
    moved: Callable[[PyTree, PyTree, Array], PyTree] = _along_line,
) -> tuple[PyTree, PyTree]:
    """Take steps, each halved until it does not descend, while they gain more than `tolerance`.

    Args:
        newton: from a point, and whether it is being polished, the value there, the next step,
            and a by-product. The last point is returned with its by-product.
        num_polishing: the number of steps to take after that.
        moved: from a point, a step and a share of it, the next point. The first share is 0.
    """
    newton = jax.jit(newton)  # so that it is traced once

    def attempt(carry: PyTree) -> PyTree:
        point, value, step, length, count, polished, _ = carry
        trial = moved(point, step, length)
        reached, next_step, product = newton(trial, polished > 0)
        rounding = 4 * epsilon() * jnp.abs(value)
        is_taken = (reached >= value - rounding) | (length == 0)
        gains = (count == 0) | (reached - value > jnp.maximum(tolerance, rounding))
        has_stalled = ~gains | (count >= _MOST_STEPS) | (polished > 0)
        shorter = jnp.where(length > 2.0**-_MOST_HALVINGS, length / 2, 0)
        taken = trial, reached, next_step, 1.0, count + 1, polished + has_stalled
        return *select(is_taken, taken, (point, value, step, shorter, count, polished)), product

    zero, none = jnp.zeros(()), jnp.zeros((), int)
    _, step, product = newton.eval_shape(start, none > 0)
    step = start if moved is _along_line else zeros(step)
    first = start, zero, step, zero, none, none, zeros(product)
    last = jax.lax.while_loop(lambda carry: carry[5] <= num_polishing, attempt, first)
    return last[0], last[-1]


def without_noise(factor: Array) -> Array:
    """`(D,)` the components that those before them determine."""
    return diagonal(factor) ** 2 <= negligible(jnp.sum(factor**2, axis=1))


def _log_normal(residual: Array, factor: Array) -> tuple[Array, Array]:
    """The exponent, and the log-determinant of the factor. Directions without noise are ignored."""
    is_flat = without_noise(factor)
    factor = jnp.where(is_flat, np.eye(len(factor)), factor)
    white = jnp.where(is_flat, 0, solve_lower(factor, residual))
    return -jnp.sum(white**2) / 2, half_log_det(factor)
