"""The verbs. A path is an ancestral line, which the look-ahead keeps from meeting the others."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.control import cond, on_host
from smcjax.core.linalg import matmul
from smcjax.core.marginals import Marginals, WeightedPoints
from smcjax.core.model import Model
from smcjax.core.padding import padded_model, padded_series
from smcjax.core.posterior import Source, first_bad_step, total_log_likelihood
from smcjax.core.program import is_abstract, now, program, staged
from smcjax.core.series import Series
from smcjax.core.steps import Step
from smcjax.core.traits import example_step, traits
from smcjax.core.transform import FixedMask
from smcjax.core.types import PyTree, blank_unless, is_concrete, is_float, select, take
from smcjax.gaussian import noise
from smcjax.gaussian.disturbances import (
    Disturbances,
    approximate,
    refuse_undetermined,
    undetermined,
)
from smcjax.gaussian.marginals import flatten
from smcjax.gaussian.rank import noise_free
from smcjax.gaussian.structure import last_step
from smcjax.gaussian.update import predict_cov
from smcjax.particle import choice, limits, quality, score
from smcjax.particle.keys import stage_keys
from smcjax.particle.noise_free import doubts, lines
from smcjax.particle.noise_free.proposal import NAME, Draws, Guide, Steered, terms
from smcjax.particle.noise_free.restart import Restarting
from smcjax.particle.pairs import Pairs
from smcjax.particle.posterior import ParticlePosterior
from smcjax.particle.proposals import Proposal
from smcjax.particle.resampling import multinomial
from smcjax.particle.verbs import ParticleMethod, Run, collapsed_steps, likelihood
from smcjax.particle.weights import ParticleSet


@dataclasses.dataclass(frozen=True, repr=False)
class InDisturbances(lines.CountingLines):
    """Streams and EM, which it leaves alone, see only an ordinary filter.

    Attributes:
        _wanted: if given, only so many steps at the end of a filter's results are read.
    """

    _wanted: int | None = dataclasses.field(default=None, init=False, repr=False)

    @staticmethod
    def allows(method: ParticleMethod) -> bool:
        return method.smoother == "auto" and not (method.auxiliary or method.marginal)

    def check(self, model: Model, series: Series) -> None:
        step = example_step(model, series.one().inputs)
        if not self.allows(self):
            raise ValueError(f'proposal="{NAME}" takes no smoother, auxiliary or marginal option.')
        if noise.noise_form(step).obstacle:
            raise noise.refusal(f'proposal="{NAME}"', step)
        limits.check_memory(model, series, self.size, keeps_history=False)

    def check_history(self, model: Model, series: Series) -> None:
        limits.check_memory(model, series, 2 * self.size)  # each state comes with its ε

    def check_smoothing(self, model: Model, series: Series) -> None:
        """It needs no density."""

    def check_fit(self, model: Model, series: Series, held: FixedMask) -> None:
        if series.num_steps == 1:  # as in online learning, which is a stream
            return self._plain.check_fit(model, series, held)
        self._check_score(model, series, held)
        refuse_undetermined(model, series)

    def em_obstacle(self, model: Model, series: Series, held: FixedMask) -> str | None:
        is_proper = traits(example_step(model, series.one().inputs)).initial.is_proper
        moved = score.moving_edges(self._plain, model, series.one()) & set(held.free_names)
        is_served = is_proper and not (moved or noise_free(model, series).later)
        return None if is_served else noise.NO_DENSITY

    def doubt(self, model: Model, series: Series) -> str | None:
        return undetermined(model, series)

    def edges(self, step: Step, x: PyTree, y: PyTree) -> list[Array]:
        return step.observation(x)._edges(y)

    def collapse_remedy(self, model: Model, series: Series) -> str:
        if series.num_steps == 1 and self._counts:
            return (
                "A stream cannot go back for the lost values of a part that has no noise. Use "
                "method=smc.LaplaceApproximation(), or pass the whole series to smc.filter."
            )
        return f"Use more particles, as in smc.Particles({16 * max(self.size, 1024)})."

    def first_try(self, model: Model, series: Series) -> Self | None:
        return super().first_try(model, series) if series.num_steps == 1 else None

    def for_tracing(self, model: Model, series: Series) -> Self:
        is_affine = noise.noise_form(example_step(model, series.one().inputs)).is_affine
        skips = is_affine and is_concrete((model, series))
        skips = skips and now(doubts.is_concave, padded_model(model), padded_series(series))
        return self._with(_skips_trial=bool(skips))

    def for_forecast(self, model: Model, series: Series, num_steps: int) -> Self:
        method = self.for_tracing(model, series)
        return method._with(_wanted=num_steps) if method._skips_trial else method

    def for_states(self, model: Model, series: Series) -> Self:
        return self._with(_automatic=self._size_for_states(series))

    def describe(self, variant: int, model: Model, series: Series) -> str:
        return f"{self.size:,} particles, {_names(model, series)[variant]} proposal"

    @staged
    def unflagged_estimate(self, model: Model, series: Series, key: Array) -> Array:
        return self._estimate(model, series, self._guide(model, series, key)[0], key)[0]

    @staged
    def estimate(self, model: Model, series: Series, key: Any) -> tuple[Array, PyTree]:
        guide, _, is_doubtful = self._guide(model, series, key)
        value, collapsed = self._estimate(model, series, guide, key)
        return value, (collapsed, _missed(is_doubtful, model, series, guide, key))

    @staged
    def filter(self, model: Model, series: Series, key: Any) -> ParticlePosterior:
        return self._as_filtered(
            Source(self, model, series, key), *self._causal(model, series, key)
        )

    @staged
    def predict(self, model: Model, series: Series, key: Any) -> Marginals:
        return self._as_predictions(model, series, key, *self._causal(model, series, key))

    @staged
    def smooth(self, model: Model, series: Series, key: Any) -> ParticlePosterior:
        guide, lost, is_doubtful = self._guide(model, series, key)
        history = self._history(model, series, guide, key)
        missed = _missed(is_doubtful, model, series, guide, key)
        return self._as_smoothed(Source(self, model, series, key), history, lost, missed)

    def flagged_paths(self, model: Model, series: Series, key: Array, count: int) -> PyTree:
        limits.check_memory(model, series, count)
        found = self.smooth(model, series, key)
        chosen = multinomial(stage_keys(key)[2], found._states.weights[0], count)
        paths = jax.tree.map(lambda a: a.swapaxes(0, 1)[chosen], found.particles)
        return blank_unless(jnp.isfinite(found.log_likelihood), paths), found.collapsed

    def flagged_mode(self, model: Model, series: Series, key: Any) -> PyTree:
        """That of the disturbances, since the path has no density."""
        guide, lost, is_doubtful = self._guide(model, series, key)
        path = Disturbances(model, series)
        rule, fit = path.maximize(tolerance=0.0)
        mode = path.layout.unflatten(rule.psi.centre)
        is_sound = jnp.isfinite(fit.sum() + rule.push[0].sum())
        return blank_unless(is_sound, mode), lost | _missed(is_doubtful, model, series, guide, key)

    @staged
    def draw(self, model: Model, series: Series, key: Any) -> tuple[Array, Any, Array]:
        guide, lost, _ = self._guide(model, series, key)
        history = self._history(model, series, guide, key)
        return *self._draws(history, guide, key, self._num_draws(model, series)), lost

    @program
    def terms(self, model: Model, series: Series, draws: Any) -> Array:
        return terms(model, series, draws)

    def stream(self, belief: ParticleSet | None, step: Step, key: Any) -> tuple[ParticleSet, Array]:
        if belief is None:
            noise.check_stream(step)
        return super().stream(belief, step, key)

    def _followed(self, before: ParticleSet | None, after: ParticleSet, step: Step) -> lines.Lines:
        """They begin anew once the noise has renewed the state, which may take many steps."""
        x = jax.vmap(flatten)((before or after).particles)
        if before is None:
            return lines.Lines(after.ancestors, jnp.zeros(2 * x.shape[1:]))
        mean, spread = lines.mean_and_spread(x, before.log_weights)
        _, matrix, factor = noise.linearized(step, mean, jnp.zeros_like(mean))
        own = matmul(factor, factor.T)
        since, cov = (predict_cov(a, matrix, own) for a in (before.lines.noise_cov, spread))
        is_renewed = lines.renews(since, cov) | lines.renews(lines.accumulated(matrix, own), cov)
        anew = lines.Lines(jnp.arange(self.size, dtype=jnp.int32), jnp.zeros_like(since))
        return select(is_renewed, anew, lines.Lines(before.lines.origin[after.ancestors], since))

    @property
    def _plain(self) -> ParticleMethod:
        return self._as(ParticleMethod)

    def _guide(self, model: Model, series: Series, key: Array) -> tuple[Guide, Any, Any]:
        """The rule, whether it has lost, and whether it may miss a mode. It can be staged."""
        (rule, is_sound), size = approximate(model, series), choice.pilot_size(self.size)
        is_doubtful = self._concavity(model, series)[1]
        guide, lost = cond(
            is_doubtful,
            lambda: doubts.after_trial(rule, is_sound, model, series, key, size),
            lambda: (Guide(rule, np.ones(2, bool)), np.False_),
        )
        if is_doubtful is False or is_abstract(lost):
            return guide, lost, False
        return guide, lost, is_doubtful & ~on_host(lost)

    def _concavity(self, model: Model, series: Series) -> tuple[Any, Any]:
        """Whether the observations are log-concave, and whether the posterior may not be."""
        if self._skips_trial:
            return np.True_, False
        is_concave = doubts.is_concave(model, series)
        if not noise.noise_form(example_step(model, series.inputs)).is_affine:
            return is_concave, True
        return is_concave, not is_abstract(is_concave) and ~on_host(is_concave)

    def _causal(self, model: Model, series: Series, key: Array) -> tuple[ParticleSet, Array]:
        """The filter's particles, and where a restart may miss a mode. It can be staged."""
        nowhere: Any = np.zeros(series.num_steps, bool)
        is_concave, is_doubtful = self._concavity(model, series)
        history, has_restarted = self._restarting(model, series, is_concave, key)
        if is_doubtful is False or is_abstract(history):
            return history, nowhere
        return history, cond(
            is_doubtful & on_host(has_restarted),
            lambda: doubts.missed(model, series, approximate(model, series)[0], key),
            lambda: nowhere,
        )

    @program
    def _estimate(
        self, model: Model, series: Series, guide: Guide, key: Array
    ) -> tuple[Array, Array]:
        filter = self._filter(Steered.by(Disturbances(model, series), guide.rule))
        return likelihood(filter, model, series, key)

    @program
    def _history(self, model: Model, series: Series, guide: Guide, key: Array) -> ParticleSet:
        filter = self._filter(Steered.by(Disturbances(model, series), guide.rule))
        return jax.vmap(ParticleSet.without_dead)(filter.run(model, series, stage_keys(key)[0]))

    @program
    def _restarting(
        self, model: Model, series: Series, is_concave: Array, key: Array
    ) -> tuple[ParticleSet, Array]:
        start = 0 if self._wanted is None else last_step(series) - self._wanted
        filter = Restarting(Disturbances(model, series), self._filter(Proposal()), is_concave)
        history, has_restarted = filter.run(stage_keys(key)[0], start)
        states = filter.path.layout.unflatten(history.particles.x)
        return jax.vmap(ParticleSet.without_dead)(history._replace(particles=states)), has_restarted

    @program
    def _draws(
        self, history: ParticleSet, guide: Guide, key: Array, count: int
    ) -> tuple[Array, Draws]:
        last = multinomial(stage_keys(key)[2], jnp.exp(history.log_weights[-1]), count)
        noise = jax.vmap(take)(history.particles.noise, _lines(history, last))
        draws = Draws(noise, guide.rule.point, guide.rule.improved(), guide.shares)
        return total_log_likelihood(history.increment), draws

    @program
    def _as_filtered(
        self, source: Source, history: ParticleSet, missed: Array
    ) -> ParticlePosterior:
        collapsed = collapsed_steps(history.ess, self.size, source.series) | missed
        states = jax.vmap(self.stream_marginals)(history).replace(
            collapsed=quality.since(collapsed)
        )
        return _posterior(source, history, history.ess, collapsed, states, None, np.False_)

    @program
    def _as_predictions(
        self, model: Model, series: Series, key: Array, history: ParticleSet, missed: Array
    ) -> Marginals:
        run = Run(self._filter(Proposal()), None, history, None, stage_keys(key)[2])  # type: ignore[arg-type]
        found = self._predictions(model, series, run, missed)
        is_proper = traits(Step.of(model, series, 0)).initial.is_proper
        is_known = jnp.append(is_proper, ~jnp.isnan(history.log_weights[:-1, 0]))
        return jax.tree.map(lambda a: select(is_known, a, jnp.nan) if is_float(a) else a, found)

    @program
    def _as_smoothed(
        self, source: Source, history: ParticleSet, lost: Array, missed: Array
    ) -> ParticlePosterior:
        _, model, series, _ = source
        traced, weights = _lines(history, jnp.arange(self.size)), jnp.exp(history.log_weights[-1])
        paths = Disturbances(model, series).layout.unflatten(
            jax.vmap(take)(history.particles.x, traced)
        )
        pairs = Pairs.of_paths(paths, weights)
        ess = quality.with_look_ahead(history.ess, history.guide_ess)
        least = jnp.minimum(ess, jax.vmap(lines.effective_lines, (0, None))(traced, weights))
        states = WeightedPoints(points=paths, weights=pairs.weights)
        collapsed = collapsed_steps(least, self.size, series) | missed
        return _posterior(source, history, ess, collapsed, states, pairs, lost)


def _missed(is_doubtful: Any, model: Model, series: Series, guide: Guide, key: Array) -> Array:
    """`(T,)` where the proposal leaves out a mode. It can be staged."""
    nowhere: Any = np.zeros(series.num_steps, bool)
    return cond(is_doubtful, lambda: doubts.missed(model, series, guide.rule, key), lambda: nowhere)


def _lines(history: ParticleSet, last: Array) -> Array:
    """`(T, M)` the ancestors at each step of these last particles."""

    def retreat(index: Array, ancestors: Array) -> tuple[Array, Array]:
        return ancestors[index], index

    return jax.lax.scan(retreat, last.astype(jnp.int32), history.ancestors, reverse=True)[1]


def _names(model: Model, series: Series) -> tuple[str, str]:
    sees = choice.has_exact_quadratics(example_step(model, series.one().inputs))
    return NAME, "optimal" if sees else Proposal.name


def _posterior(
    source: Source,
    history: ParticleSet,
    ess: Array,
    collapsed: Array,
    states: Marginals,
    pairs: Pairs | None,
    lost: Any,
) -> ParticlePosterior:
    return ParticlePosterior(
        log_likelihood=total_log_likelihood(history.increment),
        first_bad_step=first_bad_step(history.increment),
        smoothed=pairs is not None,
        ess=ess,
        collapsed=collapsed,
        _states=states,
        _source=source,
        _pairs=pairs,
        _lost=jnp.asarray(lost),
        _proposals=_names(source.model, source.series),
    )
