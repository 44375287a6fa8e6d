"""Inference by particles: every verb in terms of the filter and its smoothers."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from smcjax.core.marginals import Marginals, WeightedPoints, weighted_sum
from smcjax.core.method import Functions, Statistics
from smcjax.core.model import Model
from smcjax.core.padding import bucket
from smcjax.core.posterior import Source, first_bad_step, total_log_likelihood
from smcjax.core.program import program, staged
from smcjax.core.series import Series
from smcjax.core.steps import Step, over_steps
from smcjax.core.traits import example_step, traits
from smcjax.core.types import PyTree, blank_unless, is_concrete, prepend, select, take
from smcjax.gaussian.marginals import Layout
from smcjax.particle import choice, gradient, hurzeler_kunsch, limits, sampling, score, variants
from smcjax.particle.filter import Filter
from smcjax.particle.keys import stage_keys
from smcjax.particle.options import DRAWING, FOR_FITTING, Options, no_density
from smcjax.particle.pairs import Pairs, Smoothed, fixed_lag
from smcjax.particle.posterior import ParticlePosterior
from smcjax.particle.prediction import predict
from smcjax.particle.proposals import Proposal
from smcjax.particle.smoother import pairwise
from smcjax.particle.weights import ParticleSet

_MOST_PATH_VALUES = 2**22


class Run(NamedTuple):
    """A run of the filter, with an unused key for what follows."""

    filter: Filter
    choice: choice.Choice
    history: ParticleSet
    log_likelihood: Array
    key: Array


class Expectations(NamedTuple):
    smoothed: Smoothed
    model: Model


@dataclasses.dataclass(frozen=True)
class ParticleMethod(Options):
    """What `Particles` and its Rao-Blackwellised forms share."""

    def log_likelihood(self, model: Model, series: Series, key: Any) -> Array:
        if is_concrete((model, series, key)):
            return self.estimate(model, series, key)
        return _with_score(self, model, series, key)

    @staged
    def estimate(self, model: Model, series: Series, key: Array) -> Array:
        """The log-likelihood alone, which keeps no history."""
        proposal = self._choose(model, series, key, ahead=True).proposal
        return _likelihood(self._filter(proposal), model, series, key)

    @staged
    def filter(self, model: Model, series: Series, key: Any) -> ParticlePosterior:
        run = self._run(model, series, key, ahead=False)
        return self._filtered(Source(self, model, series, key), run)

    @staged
    def smooth(self, model: Model, series: Series, key: Any) -> ParticlePosterior:
        run = self._run(model, series, key, ahead=self._smooths_ahead)
        return self._smoothed(Source(self, model, series, key), run)

    @staged
    def predict(self, model: Model, series: Series, key: Any) -> Marginals:
        return self._predictions(model, series, self._run(model, series, key, ahead=False))

    def sample_paths(self, model: Model, series: Series, key: Array, num_paths: int) -> PyTree:
        if self.smoother == "fixed-lag":
            remedy = 'Use "auto" or "genealogy".'
            raise ValueError(f'smoother="fixed-lag" gives no whole paths. {remedy}')
        limits.check_memory(model, series, num_paths)
        run = self._run(model, series, key, ahead=self._smooths_ahead)
        name = self.smoother if self.smoother in DRAWING else "backward"
        drawn = self._paths(name, model, series, run, num_paths)
        drawn = jax.tree.map(lambda a: a.swapaxes(0, 1), drawn)
        return blank_unless(jnp.isfinite(run.log_likelihood), drawn)

    def most_likely_path(self, model: Model, series: Series, key: Any) -> PyTree:
        if not traits(Step.of(model, series, 0)).transition.has_density:
            raise no_density("most_likely_path", 'sample_paths with smoother="genealogy"')
        run = self._run(model, series, key, ahead=True)
        path = sampling.viterbi(model, series, run.history.particles)
        return blank_unless(jnp.isfinite(run.log_likelihood), path)

    def stream(self, belief: ParticleSet | None, step: Step, key: Any) -> tuple[ParticleSet, Array]:
        previews = self.proposal == "model" and hasattr(step.model, "preview")
        if self.proposal == "laplace" or previews:
            raise ValueError(
                f'proposal="{self.proposal}" reads later observations, which a stream does not '
                f'have. Use "auto".'
            )
        filter = self._filter(self._local(step))
        after = filter.advance(belief, step, stage_keys(key)[0])
        return after, after.increment

    def stream_marginals(self, belief: ParticleSet) -> Marginals:
        return WeightedPoints(points=belief.particles, weights=jnp.exp(belief.log_weights))

    def carry(
        self, function: Any, values: PyTree, old: PyTree, new: PyTree, step: Step, key: Any
    ) -> PyTree:
        name = "mcmc" if self.smoother == "auto" else self.smoother
        if name not in ("pairwise", *sampling.SAMPLERS):
            raise ValueError(f'smoother="{name}" cannot run forwards. Use "auto" or "pairwise".')
        if name != "genealogy" and not traits(step).transition.has_density:
            raise no_density("Forward smoothing", 'smoother="genealogy"')
        return sampling.carry(name, function, values, old, new, step, stage_keys(key)[2])

    @staged
    def e_step(self, model: Model, series: Series, key: Any) -> tuple[Array, Expectations]:
        limits.check_memory(model, series, self.size, with_covariances=True)
        run = self._run(model, series, key, ahead=self._smooths_ahead)
        return run.log_likelihood, Expectations(self._smooth(model, series, run, True), model)

    def start_chain(self, model: Model, series: Series) -> PyTree:
        return variants.no_reference(model, series) if self.smoother == "conditional" else None

    def chained_e_step(
        self, model: Model, series: Series, key: Any, chain: PyTree
    ) -> tuple[Array, Expectations, PyTree]:
        """One conditional sweep. Averaging over its backward kernel keeps the E-step exact."""
        run = self._run(model, series, key, ahead=True)
        chain, history = variants.sweep(run.filter, model, series, chain, run.key)
        is_gaussian = traits(Step.of(model, series, 0)).transition.is_gaussian
        smoothed = pairwise(model, series, history, is_gaussian)
        return run.log_likelihood, Expectations(smoothed, model), chain

    def expect(
        self, functions: Functions, model: Model, series: Series, expectations: Expectations
    ) -> Statistics:
        smoothed, smoothed_at = expectations
        real = series.is_real(jnp.arange(series.num_steps))

        def of_state(function: Any, step: Step, x: PyTree, weights: Array) -> PyTree:
            return weighted_sum(weights, jax.vmap(functools.partial(function, step))(x))

        def total(rows: PyTree, real: Array) -> PyTree:
            return jax.tree.map(lambda a: select(real, a, 0).sum(axis=0), rows)

        if functions.transition is Step.log_transition:
            moves = smoothed.expected_log_transition(model, series, smoothed_at)
        else:
            moves = smoothed.expect(functions.transition, model, series, smoothed_at)
        sets = smoothed.points, smoothed.weights
        seen = over_steps(functools.partial(of_state, functions.observation), model, series, *sets)
        first = of_state(functions.initial, Step.of(model, series, 0), *take(sets, 0))
        return Statistics(first, total(moves, real[1:]), total(seen, real))

    @staged
    def draw(self, model: Model, series: Series, key: Any) -> tuple[Array, score.Draws, Array]:
        run = self._run(model, series, key, ahead=True)
        forms = traits(example_step(model, series.inputs))
        name = self.smoother if self.smoother in DRAWING else "mcmc"
        name = name if forms.transition.has_density else "genealogy"
        values = bucket(series.num_steps) * Layout.of(forms.signature.state).size
        count = max(min(self.size // 2, max(self.size // 8, 1024), _MOST_PATH_VALUES // values), 32)
        drawn = self._paths(name, model, series, run, count)
        draws = score.as_draws(model, series, drawn, run.choice.chain)
        return run.log_likelihood, draws, run.choice.lost

    @program
    def terms(self, model: Model, series: Series, draws: score.Draws) -> Array:
        return score.terms(model, series, draws)

    @property
    def _smooths_ahead(self) -> bool:
        return self.smoother not in ("fixed-lag", "hurzeler-kunsch")

    def _filter(self, proposal: Proposal) -> Filter:
        options = proposal, self.size, self.resampling
        if self.marginal:
            return variants.Marginal(*options, 1.0, guesses=self.auxiliary)
        return (variants.Auxiliary if self.auxiliary else Filter)(*options, self.threshold)

    def _choose(self, model: Model, series: Series, key: Array, ahead: bool) -> choice.Choice:
        name = "laplace" if ahead and self._skips_trial else self.proposal
        return choice.choose(name, model, series, key, self.size, self._needs_density, ahead)

    def _run(self, model: Model, series: Series, key: Array, ahead: bool) -> Run:
        chosen = self._choose(model, series, key, ahead)
        filter = self._filter(chosen.proposal)
        return Run(filter, chosen, *_history(filter, model, series, key))

    @program
    def _filtered(self, source: Source, run: Run) -> ParticlePosterior:
        return self._posterior(source, run, jax.vmap(self.stream_marginals)(run.history), None)

    @program
    def _smoothed(self, source: Source, run: Run) -> ParticlePosterior:
        smoothed = self._smooth(source.model, source.series, run)
        states = WeightedPoints(points=smoothed.points, weights=smoothed.weights)
        return self._posterior(source, run, states, smoothed)

    @program
    def _predictions(self, model: Model, series: Series, run: Run) -> Marginals:
        def at(step: Step, previous: PyTree, weights: Array) -> Marginals:
            return self._prediction(step, previous, weights, jax.random.fold_in(run.key, step.t))

        is_sound = jnp.cumsum(~jnp.isfinite(run.history.increment)) == 0
        weights = select(is_sound, jnp.exp(run.history.log_weights), jnp.nan)
        first = at(Step.of(model, series, 0), None, jnp.full(self.size, 1 / self.size, float))
        before = take((run.history.particles, weights), slice(-1))
        return prepend(first, over_steps(at, model, series, *before, start=1))

    def _prediction(self, step: Step, previous: PyTree, weights: Array, key: Array) -> Marginals:
        """One step's observation, from the particles before it."""
        return predict(step, previous, weights, key)

    def _local(self, step: Step) -> Proposal:
        return choice.local(self.proposal, step, self._needs_density)

    @program
    def _paths(self, name: str, model: Model, series: Series, run: Run, count: int) -> PyTree:
        if name == "conditional":
            return variants.sample(run.filter, model, series, run.key, count, self.num_sweeps)
        if name == "hurzeler-kunsch":
            return hurzeler_kunsch.sample(model, series, run.history, run.key, count)
        return sampling.sample(sampling.SAMPLERS[name], model, series, run.history, run.key, count)

    @program
    def _smooth(self, model: Model, series: Series, run: Run, for_em: bool = False) -> Smoothed:
        name, is_gaussian = self.smoother, traits(Step.of(model, series, 0)).transition.is_gaussian
        if name == "auto":  # otherwise each of the M-step's evaluations of Q would cost O(TN²)
            is_cheap = not for_em or is_gaussian or hasattr(model, "m_step")
            name = "pairwise" if is_cheap else "backward"
        if name == "pairwise":
            return pairwise(model, series, run.history, for_em and is_gaussian)
        if name == "genealogy":
            last = jnp.arange(self.size, dtype=jnp.int32)
            lines = sampling.trace(sampling.genealogy, model, series, run.history, run.key, last)
            return Pairs.of_paths(lines, jnp.exp(run.history.log_weights[-1]))
        if name == "fixed-lag":
            return fixed_lag(run.history, self.lag)
        count = max(self.size, FOR_FITTING) if name == "conditional" else self.size
        return Pairs.of_paths(self._paths(name, model, series, run, count))

    def _posterior(
        self, source: Source, run: Run, states: Marginals, smoothed: Smoothed | None
    ) -> ParticlePosterior:
        history, ess = run.history, run.history.ess
        if run.filter.proposal.looks_ahead:
            guided = jnp.exp(-logsumexp(2 * history.log_guide[1:], axis=1))
            ess = ess.at[:-1].set(jnp.where(ess[:-1] > 0, guided, 0))
        return ParticlePosterior(
            log_likelihood=run.log_likelihood,
            first_bad_step=first_bad_step(history.increment),
            smoothed=smoothed is not None,
            ess=ess,
            _states=states,
            _source=source,
            _pairs=smoothed,
            _lost=run.choice.lost,
            _proposals=(run.choice.proposal.name, run.choice.fallback),
        )


@program
def _history(
    filter: Filter, model: Model, series: Series, key: Array
) -> tuple[ParticleSet, Array, Array]:
    filter_key, _, later_key = stage_keys(key)
    history = jax.vmap(ParticleSet.without_dead)(filter.run(model, series, filter_key))
    return history, total_log_likelihood(history.increment), later_key


@program
def _likelihood(filter: Filter, model: Model, series: Series, key: Array) -> Array:
    increments = filter.run(model, series, stage_keys(key)[0], lambda after: after.increment)
    return total_log_likelihood(increments)


@program
def _with_score(method: ParticleMethod, model: Model, series: Series, key: Array) -> Array:
    return gradient.log_likelihood(method, model, series, key)
