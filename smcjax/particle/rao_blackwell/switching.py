"""Rao-Blackwellised inference: particles for the regime, and a Kalman filter in each for the rest.

The smoother draws regime paths backwards (Lindsten, Bunch, Särkkä, Schön and Godsill). Each path
carries ψ(x) = p(later observations | x, its later regimes), and picks a particle in proportion to

    weight · P(next regime | regime) · E ψ(next state)

Given a path, the Kalman engine gives the states, and the likelihood that the score averages.
"""

import dataclasses
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.linalg import matmul, psd_cholesky
from smcjax.core.marginals import Marginals
from smcjax.core.model import Model
from smcjax.core.posterior import Source
from smcjax.core.program import program, staged
from smcjax.core.series import Series
from smcjax.core.steps import Step
from smcjax.core.traits import example_step
from smcjax.core.transform import FixedMask
from smcjax.core.types import PyTree, append, blank_unless, take
from smcjax.gaussian.kalman import Kalman
from smcjax.gaussian.marginals import flatten
from smcjax.gaussian.twist import Move, Quadratic, TwistedGaussian, expand_observation
from smcjax.gaussian.update import predict, update, whitener
from smcjax.particle import choice, limits, quality, sampling
from smcjax.particle.kernel import Kernel
from smcjax.particle.keys import particle_keys, step_keys
from smcjax.particle.optimal import choose
from smcjax.particle.pairs import Pairs, Smoothed
from smcjax.particle.posterior import ParticlePosterior
from smcjax.particle.prediction import resampled
from smcjax.particle.proposals import Proposal
from smcjax.particle.rao_blackwell import regimes
from smcjax.particle.rao_blackwell.parts import Components, Known, Particle, Parts, log_prior_terms
from smcjax.particle.rao_blackwell.regimes import Given
from smcjax.particle.resampling import multinomial
from smcjax.particle.verbs import ParticleMethod, Run
from smcjax.particle.weights import ParticleSet, count, product, unless_padding

NAME = "rao-blackwell"
_SMOOTHERS = "auto", "backward", "genealogy"
_MOST_PATHS = 256


class Collapsed(Proposal):
    """Every regime is tried, so the weight is p(y | the particle's past)."""

    name = NAME

    def move(self, step: Step, previous: Particle | None, key: Array) -> tuple[Particle, Array]:
        parts, y = Parts.switching(step), flatten(step.y)
        before = None if previous is None else previous.values

        def candidate(number: Array, regime: Known) -> tuple[Particle, Array]:
            move, seen = regimes.move(parts, before, regime), regimes.observation(parts, regime)
            prior = move[1:] if previous is None else predict(previous.mean, previous.cov, *move)
            mean, cov, log_density = update(*prior, *seen, y)
            is_exact = jnp.any(~jnp.isnan(y) & (whitener(seen.cov, ~jnp.isnan(y))[1] == 0))
            log_density = jnp.where(is_exact, jnp.nan, log_density)
            log_weight = product(parts.log_prob(before, regime), log_density)
            return parts.particle(number, regime, mean, cov), log_weight

        outcomes = parts.outcomes
        return choose(*jax.vmap(candidate)(jnp.arange(count(outcomes)), outcomes), key)

    def as_particles(self, step: Step, x: PyTree) -> PyTree:
        return x

    def look_ahead(self, step: Step, previous: PyTree, key: Array) -> Array:
        return self.move(step, previous, key)[1]


@dataclasses.dataclass(frozen=True, repr=False)
class RaoBlackwellized(ParticleMethod):
    @staticmethod
    def allows(method: ParticleMethod) -> bool:
        return method.smoother in _SMOOTHERS and not method.marginal

    def check(self, model: Model, series: Series) -> None:
        if not self.allows(self):
            raise ValueError(
                f'proposal="{NAME}" has no marginal filter, and only the smoothers '
                f'{", ".join(_SMOOTHERS)}. For the others, use proposal="optimal".'
            )
        if obstacle := regimes.obstacle(model, series.one()):
            raise ValueError(
                f'proposal="{NAME}" needs a model that is linear and Gaussian given its regime, '
                f'and {type(model).__name__} is not: {obstacle}. Use "auto".'
            )
        super().check(model, series)

    def check_history(self, model: Model, series: Series) -> None:
        limits.check_memory(model, series, self.size, with_covariances=True)

    def check_smoothing(self, model: Model, series: Series) -> None:
        """Singular noise is no obstacle."""

    def check_fit(self, model: Model, series: Series, held: FixedMask) -> None:
        self.check_history(model, series)

    def em_obstacle(self, model: Model, series: Series, held: FixedMask) -> str | None:
        try:
            super().check_smoothing(model, series)
        except ValueError:
            return "the transition has no density"
        return None

    def collapse_remedy(self, model: Model, series: Series) -> str:
        call = quality.more_particles(self.size, proposal=self.proposal)
        return f"Use more particles, as in {call}."

    def for_states(self, model: Model, series: Series) -> Self:
        return self

    def describe(self, variant: int, model: Model, series: Series) -> str:
        return f"{self.size:,} particles, Rao-Blackwellised"

    @program
    def _smoothed(self, source: Source, run: Run, missed: Array) -> ParticlePosterior:
        _, model, series, _ = source
        parts = Parts.switching(Step.of(model, series, 0))
        drawn = self._regimes(model, series, run, min(self.size, _MOST_PATHS))

        def given(path: Known) -> Particle:
            states = Kalman().infer(Given.of(model, path), series, smoothed=True).states
            return jax.vmap(functools.partial(parts.particle, None))(path, states.mean, states.cov)

        pairs = Pairs.of_paths(self._complete(model, series, run, drawn))
        states = jax.vmap(Components.of_particles)(jax.vmap(given, 1, 1)(drawn), pairs.weights)
        return self._posterior(source, run, states, pairs)

    def flagged_mode(self, model: Model, series: Series, key: Any) -> PyTree:
        """Viterbi over the sampled regimes, each with its smoothed mean."""
        super().check_smoothing(model, series)
        posterior = self.smooth(model, series, key)
        path = sampling.viterbi(model, series, posterior.particles)
        return blank_unless(posterior.first_bad_step < 0, path), posterior.collapsed

    def stream_marginals(self, belief: ParticleSet) -> Marginals:
        return Components.of_particles(belief.particles, jnp.exp(belief.log_weights))

    @staged
    def draw(self, model: Model, series: Series, key: Any) -> tuple[Array, Any, Array]:
        run = self._run(model, series, key, ahead=False)
        count = min(max(self.size // 2, 32), _MOST_PATHS)
        return run.log_likelihood, self._regimes(model, series, run, count), run.choice.lost

    @program
    def terms(self, model: Model, series: Series, draws: Any) -> Array:
        def term(path: Known) -> Array:
            log_prior = log_prior_terms(Parts.switching, model, series, path).sum()
            return log_prior + Kalman().log_likelihood(Given.of(model, path), series, None)

        return jax.vmap(term, 1)(draws)

    def _choose(self, model: Model, series: Series, key: Array, ahead: bool) -> choice.Choice:
        return choice.Choice.of(self._local(example_step(model, series.inputs)))

    def _local(self, step: Step) -> Proposal:
        return Collapsed()

    def _prediction(self, step: Step, previous: PyTree, weights: Array, key: Array) -> Marginals:
        ancestor_key, state_key, key = jax.random.split(key, 3)
        if previous is not None:
            previous, weights = resampled(previous, weights, ancestor_key, self.size)
            previous = jax.vmap(Particle.draw)(previous, particle_keys(state_key, self.size))
        return super()._prediction(step, previous, weights, key)

    @program
    def _smooth(self, model: Model, series: Series, run: Run, for_em: bool = False) -> Smoothed:
        count = min(self.size, _MOST_PATHS)
        return Pairs.of_paths(self._paths(self.smoother, model, series, run, count))

    def _paths(self, name: str, model: Model, series: Series, run: Run, count: int) -> PyTree:
        return self._complete(model, series, run, self._regimes(model, series, run, count))

    @program
    def _regimes(self, model: Model, series: Series, run: Run, count: int) -> Known:
        """Paths of regimes, with leaves `(T, count, ...)`."""
        given = model, series, run.history, jax.random.split(run.key)[0], count
        if self.smoother == "genealogy":
            return sampling.sample(sampling.genealogy, *given).values
        return _backward(*given)

    def _complete(self, model: Model, series: Series, run: Run, drawn: Known) -> PyTree:
        def given(path: Known, key: Array) -> PyTree:
            return path | take(Kalman().sample_paths(Given.of(model, path), series, key, 1), 0)

        keys = jax.random.split(jax.random.split(run.key)[1], count(take(drawn, 0)))
        return jax.vmap(given, (1, 0), 1)(drawn, keys)


def _backward(model: Model, series: Series, history: ParticleSet, key: Array, size: int) -> Known:
    def seen(t: Array, particle: Particle) -> Quadratic:
        def state(flat: Array) -> PyTree:
            return particle.values | particle.layout.unflatten(flat)

        return expand_observation(Step.of(model, series, t), state, particle.mean, True)

    def draw(later: tuple[Array, Quadratic], t: Array) -> tuple[Array, Quadratic]:
        parts, before = Parts.switching(Step.of(model, series, t)), take(history, t - 1)

        def ahead(regime: Known, old: Particle) -> tuple[Array, Array, Array]:
            mean, cov = predict(old.mean, old.cov, *regimes.move(parts, old.values, regime))
            return parts.log_prob(old.values, regime), mean, psd_cholesky(cov, strict=False)

        def logits(number: Array, psi: Quadratic) -> Array:
            log_probs, means, factors = take(table, number)
            fit = jax.vmap(lambda m, f: TwistedGaussian.of(m, f, psi).log_normalizer(psi))(
                means, factors
            )
            return before.log_weights + log_probs + fit

        def extend(old: Particle, number: Array, psi: Quadratic) -> Quadratic:
            matrix, offset, cov = regimes.move(parts, old.values, take(outcomes, number))
            move = Move(matmul(matrix, old.mean) + offset, matrix, psd_cholesky(cov, strict=False))
            return seen(t - 1, old).plus(*move.pull_back(psi))

        table = jax.vmap(jax.vmap(ahead, (None, 0)), (0, None))(outcomes, before.particles)
        kernel = Kernel(lambda rows: jax.vmap(logits)(*rows), len(before.log_weights))
        chosen = take(before.particles, kernel.sample(later, step_keys(key, t)[0]))
        return chosen.regime, jax.vmap(extend)(chosen, *later)

    def retreat(later: tuple[Array, Quadratic], t: Array) -> tuple[PyTree, Array]:
        earlier = unless_padding(series, t, lambda: draw(later, t), later)
        return earlier, earlier[0]

    outcomes = Parts.switching(Step.of(model, series, 0)).outcomes
    end = series.num_steps - 1 if series.length is None else series.length - 1
    index = multinomial(step_keys(key, 0)[0], jnp.exp(history.log_weights[-1]), size)
    last = take(history.particles, (-1, index))
    start = last.regime, jax.vmap(seen, (None, 0))(jnp.asarray(end), last)
    _, earlier = jax.lax.scan(retreat, start, jnp.arange(1, series.num_steps), reverse=True)
    return take(outcomes, append(earlier, last.regime))
