"""Inference by particles: every verb in terms of the filter and its smoothers."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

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
from smcjax.particle import (
    block,
    choice,
    gradient,
    hurzeler_kunsch,
    limits,
    quality,
    sampling,
    score,
    variants,
)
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

    @property
    def ess(self) -> Array:
        return _ess(self.filter, self.history.ess, self.history.guide_ess)

    def collapsed(self, series: Series) -> Array:
        return collapsed_steps(self.ess, self.filter.size, series)


class Expectations(NamedTuple):
    smoothed: Smoothed
    model: Model


@dataclasses.dataclass(frozen=True)
class ParticleMethod(Options):
    """What `Particles` and its Rao-Blackwellised forms share."""

    def log_likelihood(self, model: Model, series: Series, key: Any) -> Array:
        if is_concrete((model, series, key)):
            return self.unflagged_estimate(model, series, key)
        return _with_score(self, model, series, key)

    @staged
    def unflagged_estimate(self, model: Model, series: Series, key: Array) -> Array:
        """The log-likelihood alone, which keeps no history."""
        proposal = self._choose(model, series, key, ahead=True).proposal
        return likelihood(self._filter(proposal), model, series, key)[0]

    @staged
    def estimate(self, model: Model, series: Series, key: Any) -> tuple[Array, PyTree]:
        chosen = self._choose(model, series, key, ahead=True)
        value, collapsed = likelihood(self._filter(chosen.proposal), model, series, key)
        return value, (collapsed, self._missed(model, series, chosen, key))

    @staged
    def filter(self, model: Model, series: Series, key: Any) -> ParticlePosterior:
        run = self._causal_run(model, series, key)
        missed = self._missed(model, series, run.choice, key)
        return self._filtered(Source(self, model, series, key), run, missed)

    @staged
    def smooth(self, model: Model, series: Series, key: Any) -> ParticlePosterior:
        run = self._run(model, series, key, ahead=self._smooths_ahead)
        missed = self._missed(model, series, run.choice, key)
        return self._smoothed(Source(self, model, series, key), run, missed)

    @staged
    def predict(self, model: Model, series: Series, key: Any) -> Marginals:
        run = self._causal_run(model, series, key)
        return self._predictions(model, series, run, self._missed(model, series, run.choice, key))

    def flagged_paths(self, model: Model, series: Series, key: Array, count: int) -> PyTree:
        if self.smoother == "fixed-lag":
            remedy = 'Use "auto" or "genealogy".'
            raise ValueError(f'smoother="fixed-lag" gives no whole paths. {remedy}')
        limits.check_memory(model, series, count)
        run = self._run(model, series, key, ahead=self._smooths_ahead)
        name = self.smoother if self.smoother in DRAWING else "backward"
        drawn = self._paths(name, model, series, run, count)
        drawn = jax.tree.map(lambda a: a.swapaxes(0, 1), drawn)
        missed = self._missed(model, series, run.choice, key)
        return blank_unless(jnp.isfinite(run.log_likelihood), drawn), run.collapsed(series) | missed

    def flagged_mode(self, model: Model, series: Series, key: Any) -> PyTree:
        if not traits(Step.of(model, series, 0)).transition.has_density:
            raise no_density("most_likely_path", 'sample_paths with smoother="genealogy"')
        run = self._run(model, series, key, ahead=True)
        path = sampling.viterbi(model, series, run.history.particles)
        missed = self._missed(model, series, run.choice, key)
        return blank_unless(jnp.isfinite(run.log_likelihood), path), run.collapsed(series) | missed

    def stream(self, belief: ParticleSet | None, step: Step, key: Any) -> tuple[ParticleSet, Array]:
        previews = self.proposal == "model" and hasattr(step.model, "preview")
        if self.proposal == "laplace" or previews:
            raise ValueError(
                f'proposal="{self.proposal}" reads later observations, which a stream does not '
                f'have. Use "auto".'
            )
        filter = self._filter(self._local(step))
        if self._has_blocks(step):
            filter = block.BlockFilter.like(filter, self._redoes)
        elif belief is not None:  # the model may have had a block until now
            belief = belief._replace(block=None)
        after = filter.advance(belief, step, stage_keys(key)[0])
        return after, after.increment

    def stream_collapsed(self, belief: ParticleSet) -> Array:
        if belief.block is not None and not self._redoes:
            return block.is_due(belief)
        return quality.is_collapsed(belief.ess, self.size)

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
        return self._drawn(model, series, key)[0]

    @staged
    def draw_for_em(self, model: Model, series: Series, key: Any) -> PyTree:
        if self.smoother in ("pairwise", "fixed-lag") or type(self).draw is not ParticleMethod.draw:
            return super().draw_for_em(model, series, key)
        drawn, paths = self._drawn(model, series, key)
        return drawn, Expectations(_as_pairs(paths), model)

    def _drawn(self, model: Model, series: Series, key: Array) -> PyTree:
        """The result of `draw`, and its paths."""
        run = self._run(model, series, key, ahead=True)
        forms = traits(example_step(model, series.inputs))
        name = self.smoother if self.smoother in DRAWING else "mcmc"
        name = name if forms.transition.has_density else "genealogy"
        drawn = self._paths(name, model, series, run, self._num_draws(model, series))
        draws = score.as_draws(model, series, drawn, run.choice.chain)
        return (run.log_likelihood, draws, run.choice.lost), drawn

    @program
    def terms(self, model: Model, series: Series, draws: score.Draws) -> Array:
        return score.terms(model, series, draws)

    def _num_draws(self, model: Model, series: Series) -> int:
        state = traits(example_step(model, series.inputs)).signature.state
        values = bucket(series.num_steps) * Layout.of(state).size
        return max(min(self.size // 2, max(self.size // 8, 1024), _MOST_PATH_VALUES // values), 32)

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

    def _causal_run(self, model: Model, series: Series, key: Array) -> Run:
        """A run for the filter's own results, which need no ancestors."""
        if not (self._redoes and self._has_blocks(example_step(model, series.inputs))):
            return self._run(model, series, key, ahead=False)
        chosen = self._choose(model, series, key, ahead=False)
        filter = block.BlockFilter.like(self._filter(chosen.proposal))
        return Run(filter, chosen, *_history(filter, model, series, key))

    def _missed(self, model: Model, series: Series, chosen: choice.Choice, key: Array) -> Array:
        chain = None if self._skips_trial else chosen.chain
        return choice.missed_modes(chosen._replace(chain=chain), model, series, key)

    @program
    def _filtered(self, source: Source, run: Run, missed: Array) -> ParticlePosterior:
        states = jax.vmap(self.stream_marginals)(run.history)
        posterior = self._posterior(source, run, states, None, missed)
        return posterior.replace(
            _states=states.replace(collapsed=quality.since(posterior.collapsed)),
            _lost=run.choice.lost
            if run.history.block is None
            else run.history.block.has_redone[-1],
            _proposals=(
                run.choice.proposal.name,
                run.choice.fallback if run.choice.chain else block.NAME,
            ),
        )

    @program
    def _smoothed(self, source: Source, run: Run, missed: Array) -> ParticlePosterior:
        smoothed = self._smooth(source.model, source.series, run)
        states = WeightedPoints(points=smoothed.points, weights=smoothed.weights)
        ess = 1 / jnp.sum(smoothed.weights**2, axis=1)
        doubts = missed | collapsed_steps(ess, self.size, source.series)
        return self._posterior(source, run, states, smoothed, doubts)

    @program
    def _predictions(self, model: Model, series: Series, run: Run, missed: Array) -> Marginals:
        def at(step: Step, previous: PyTree, weights: Array) -> Marginals:
            return self._prediction(step, previous, weights, jax.random.fold_in(run.key, step.t))

        is_sound = jnp.cumsum(~jnp.isfinite(run.history.increment)) == 0
        weights = select(is_sound, jnp.exp(run.history.log_weights), jnp.nan)
        first = at(Step.of(model, series, 0), None, jnp.full(self.size, 1 / self.size, float))
        before = take((run.history.particles, weights), slice(-1))
        predictions = prepend(first, over_steps(at, model, series, *before, start=1))
        collapsed = quality.since(run.collapsed(series) | missed)
        return predictions.replace(collapsed=jnp.append(False, collapsed[:-1]))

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
            return fixed_lag(run.history, self.lag, series.length)
        count = max(self.size, FOR_FITTING) if name == "conditional" else self.size
        return Pairs.of_paths(self._paths(name, model, series, run, count))

    def _posterior(
        self,
        source: Source,
        run: Run,
        states: Marginals,
        smoothed: Smoothed | None,
        doubts: Array | bool = False,
    ) -> ParticlePosterior:
        return ParticlePosterior(
            log_likelihood=run.log_likelihood,
            first_bad_step=first_bad_step(run.history.increment),
            smoothed=smoothed is not None,
            ess=run.ess,
            collapsed=run.collapsed(source.series) | doubts,
            _states=states,
            _source=source,
            _pairs=smoothed,
            _lost=run.choice.lost,
            _proposals=(run.choice.proposal.name, run.choice.fallback),
        )


_as_pairs = program(Pairs.of_paths)


@program
def _history(
    filter: Filter, model: Model, series: Series, key: Array
) -> tuple[ParticleSet, Array, Array]:
    filter_key, _, later_key = stage_keys(key)
    history = jax.vmap(ParticleSet.without_dead)(filter.run(model, series, filter_key))
    return history, total_log_likelihood(history.increment), later_key


@program
def likelihood(filter: Filter, model: Model, series: Series, key: Array) -> tuple[Array, Array]:
    def keep(after: ParticleSet) -> Array:
        return jnp.stack([after.increment, after.ess, after.guide_ess])

    increments, *sizes = filter.run(model, series, stage_keys(key)[0], keep).T
    return total_log_likelihood(increments), collapsed_steps(
        _ess(filter, *sizes), filter.size, series
    )


def _ess(filter: Filter, ess: Array, guide_ess: Array) -> Array:
    return quality.with_look_ahead(ess, guide_ess) if filter.proposal.looks_ahead else ess


def collapsed_steps(ess: Array, size: int, series: Series) -> Array:
    return quality.is_collapsed(ess, size) & series.is_real(jnp.arange(series.num_steps))


@program
def _with_score(method: ParticleMethod, model: Model, series: Series, key: Array) -> Array:
    return gradient.log_likelihood(method, model, series, key)
