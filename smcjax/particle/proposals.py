"""Proposals: how one particle moves, and the weight f g / q that keeps the filter exact."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.distribution import Distribution, as_distribution
from smcjax.core.linalg import psd_cholesky
from smcjax.core.record import Record, static
from smcjax.core.steps import Step
from smcjax.core.traits import traits
from smcjax.core.types import PyTree, epsilon, is_float, select, take
from smcjax.dist import Delta, Joint
from smcjax.gaussian.chain import prior_moments
from smcjax.gaussian.marginals import Layout, flatten
from smcjax.gaussian.twist import Quadratic, TwistedGaussian
from smcjax.particle.keys import antithetic, normal, particle_keys
from smcjax.particle.weights import product


class Moves(NamedTuple):
    """A proposal at one step, for all the particles before it.

    Attributes:
        log_look_ahead: `(N,)` the weight without which the proposal would do harm, if there is one.
        draw: from `(N,)` ancestors and a key, to the new particles and log f g / q at each.
    """

    log_look_ahead: Array | None
    draw: Callable[[Array, Array], tuple[PyTree, Array]]


class Proposal(Record):
    """The transition itself. `previous` is `None` at the first step."""

    name: ClassVar[str] = "bootstrap"
    looks_ahead: ClassVar[bool] = False
    """Whether it reads later observations, or else its weight at a gap is exactly 1."""

    def move(self, step: Step, previous: PyTree, key: Array) -> tuple[PyTree, Array]:
        """A new state, and log f g / q there."""
        x = step.prior(previous).sample(key)
        return x, step.log_observation(x)

    def moves(self, step: Step, previous: PyTree, size: int) -> Moves:
        def draw(ancestors: Array, key: Array) -> tuple[PyTree, Array]:
            move = jax.vmap(functools.partial(self.move, step))
            x, log_ratios = move(take(previous, ancestors), particle_keys(key, size))
            return self.as_particles(step, x), log_ratios

        return Moves(None, draw)

    def from_start(self, first: Step, size: int) -> tuple["Proposal", PyTree]:
        """A form in which the first step is like any other, and particles to put before it."""
        return self, None

    def as_particles(self, step: Step, x: PyTree) -> PyTree:
        return traits(step).signature.as_state(x)

    def log_density(self, step: Step, previous: PyTree, x: PyTree) -> Array:
        """log q(x | previous)."""
        return step.prior(previous).log_prob(x)

    def log_weight(self, step: Step, previous: PyTree, x: PyTree) -> Array:
        """log f g / q at a state that came from elsewhere."""
        log_ratio = step.prior(previous).log_prob(x) - self.log_density(step, previous, x)
        return product(log_ratio, step.log_observation(x))

    def look_ahead(self, step: Step, previous: PyTree, key: Array) -> Array:
        """A guess of log p(y | previous), for the auxiliary filter."""
        moments = step.transition(previous)._moments()
        if moments is None or not all(map(is_float, jax.tree.leaves(previous))):
            return self.move(step, previous, key)[1]
        return step.log_observation(moments[0])


class Own(Proposal):
    """The model's `proposal`, `initial_proposal` and `look_ahead`, where it has them.

    Attributes:
        preview: the rows that they see in place of `y`. Without it, they are not used at a gap.
        proposes: false to use only `look_ahead`.
    """

    preview: PyTree = None
    proposes: bool = static(True)

    @property
    def name(self) -> str:  # type: ignore[override]
        return "model" if self.proposes else "bootstrap"

    @property
    def looks_ahead(self) -> bool:  # type: ignore[override]
        return self.preview is not None

    def move(self, step: Step, previous: PyTree, key: Array) -> tuple[PyTree, Array]:
        own = self._distribution(step, previous)
        if own is None:
            return super().move(step, previous, key)
        x = own.sample(key)
        if self.preview is None:
            x = select(self._sees(step), x, step.prior(previous).sample(key))
        return x, self.log_weight(step, previous, x)

    def log_density(self, step: Step, previous: PyTree, x: PyTree) -> Array:
        own, plain = self._distribution(step, previous), super().log_density(step, previous, x)
        return plain if own is None else jnp.where(self._sees(step), own.log_prob(x), plain)

    def log_weight(self, step: Step, previous: PyTree, x: PyTree) -> Array:
        """A `Delta` that both have cancels. Computed twice, its value may differ by rounding."""
        prior, own = step.prior(previous), self._distribution(step, previous)
        if traits(step).transition.has_density or not (
            isinstance(prior, Joint) and isinstance(own, Joint)
        ):
            return super().log_weight(step, previous, x)
        proposed, slack = dict(own._parts(x)), epsilon() ** 0.75 * jnp.abs(flatten(x)).max()
        log_ratio = jnp.zeros(())
        for name, part in prior._parts(x):
            if isinstance(part, Delta) and isinstance(proposed[name], Delta):
                is_same = jnp.abs(flatten(part.value) - flatten(x[name])).max() <= slack
                term = jnp.where(is_same, 0, -jnp.inf)
            else:
                term = part.log_prob(x[name]) - proposed[name].log_prob(x[name])
            log_ratio = product(log_ratio, term)
        return product(jnp.where(self._sees(step), log_ratio, 0), step.log_observation(x))

    def moves(self, step: Step, previous: PyTree, size: int) -> Moves:
        moves = super().moves(step, previous, size)
        if previous is None or not self.looks_ahead:
            return moves
        return Moves(jax.vmap(functools.partial(self._ahead, step))(previous), moves.draw)

    def look_ahead(self, step: Step, previous: PyTree, key: Array) -> Array:
        own = self._ahead(step, previous)
        return super().look_ahead(step, previous, key) if own is None else own

    def _ahead(self, step: Step, previous: PyTree) -> Array | None:
        if not hasattr(step.model, "look_ahead"):
            return None
        own = step.model.look_ahead(previous, self._row(step), step.u)
        return jnp.where(self._sees(step), own, 0)

    def _distribution(self, step: Step, previous: PyTree) -> Distribution | None:
        name, given = ("initial_proposal", ()) if previous is None else ("proposal", (previous,))
        method: Any = getattr(step.model, name, None)
        if method is None or not self.proposes:
            return None
        return as_distribution(method(*given, self._row(step), step.u), name)

    def _row(self, step: Step) -> PyTree:
        return step.y if self.preview is None else take(self.preview, step.t)

    def _sees(self, step: Step) -> Array | bool:
        return self.preview is not None or ~jnp.isnan(flatten(step.y)).any()


class Twisted(Proposal):
    """A Gaussian transition times ψ[t]. Its look-ahead weight is the integral of that product.

    Attributes:
        initial: the first state's mean and covariance, which replace the transition's at t = 0.
        start: the step of the first row of `psi`, if it is not 0.
        is_antithetic: neighbours get opposite noise, which cancels most of the error of a mean.
    """

    psi: Quadratic
    initial: tuple[Array, Array] | None = None
    start: Array | None = None
    is_antithetic: bool = static(True)

    name = "laplace"
    looks_ahead = True

    def from_start(self, first: Step, size: int) -> tuple[Proposal, PyTree]:
        if self._is_plain(first, None):
            return self, None
        state = traits(first).signature.state
        placeholders = jax.tree.map(lambda a: jnp.zeros((size, *a.shape), a.dtype), state)
        return self.replace(initial=prior_moments(first, None)), placeholders

    def moves(self, step: Step, previous: PyTree, size: int) -> Moves:
        if self._is_plain(step, previous):
            return super().moves(step, previous, size)
        layout, psi = Layout.of(traits(step).signature.state), self._psi(step)
        axis = None if traits(step).transition.has_fixed_noise else 0
        axes = TwistedGaussian(0, axis, axis, 0)  # type: ignore[arg-type]

        def prepare(previous: PyTree) -> tuple[TwistedGaussian, Array]:
            twisted = self._twisted(step, previous, psi)
            return twisted, twisted.log_normalizer(psi)

        def move(twisted: TwistedGaussian, noise: Array) -> tuple[PyTree, Array]:
            flat, log_ratio = twisted.draw(noise)
            x = layout.unflatten(flat)
            return x, log_ratio + step.log_observation(x)

        def draw(ancestors: Array, key: Array) -> tuple[PyTree, Array]:
            chosen = (a if n is None else a[ancestors] for a, n in zip(each, axes, strict=True))
            return jax.vmap(move, (axes, 0))(
                TwistedGaussian(*chosen), self._noise(key, size, layout.size)
            )

        each, log_normalizers = jax.vmap(prepare, out_axes=(axes, 0), axis_size=size)(previous)
        return Moves(log_normalizers, draw)

    def log_density(self, step: Step, previous: PyTree, x: PyTree) -> Array:
        plain, psi = super().log_density(step, previous, x), self._psi(step)
        if self._is_plain(step, previous):
            return plain
        return plain + psi(flatten(x)) - self._twisted(step, previous, psi).log_normalizer(psi)

    def _psi(self, step: Step) -> Quadratic:
        return take(self.psi, step.t if self.start is None else step.t - self.start)

    def _is_plain(self, step: Step, previous: PyTree) -> bool:
        return previous is None and not traits(step).initial.is_gaussian

    def _twisted(self, step: Step, previous: PyTree, psi: Quadratic) -> TwistedGaussian:
        mean, cov = prior_moments(step, previous)
        if self.initial is not None:
            mean, cov = select(step.t == 0, self.initial, (mean, cov))
        return TwistedGaussian.of(mean, psd_cholesky(cov), psi)

    def _noise(self, key: Array, size: int, dimension: int) -> Array:
        if not self.is_antithetic:
            return normal(key, (size, dimension))
        return antithetic(key, size, dimension)
