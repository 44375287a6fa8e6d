"""Every verb in terms of independent runs of the branching filter.

A run's ancestral lines coalesce, but any one of them is a draw from the posterior of the known
parts. So each run gives one path, along which a Kalman filter does the rest. The listed parts'
own marginals use every particle, traced back from at least `lag` observations later.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.marginals import Marginals, WeightedPoints
from smcjax.core.model import Model
from smcjax.core.posterior import Source, total_log_likelihood
from smcjax.core.program import program
from smcjax.core.series import Series
from smcjax.core.steps import Step, over_steps
from smcjax.core.traits import example_step
from smcjax.core.types import PyTree, blank_unless, take
from smcjax.particle import limits, sampling
from smcjax.particle.filter import Filter
from smcjax.particle.keys import stage_keys
from smcjax.particle.pairs import Pairs
from smcjax.particle.posterior import ParticlePosterior
from smcjax.particle.proposals import Proposal
from smcjax.particle.rao_blackwell import given, marginals
from smcjax.particle.rao_blackwell.branching import Branching
from smcjax.particle.rao_blackwell.parts import Known, Parts
from smcjax.particle.rao_blackwell.switching import RaoBlackwellized
from smcjax.particle.verbs import ParticleMethod, Run
from smcjax.particle.weights import ParticleSet, count

NAME = "mixture-kalman"
_RUNS, _DRAWS_A_RUN = 16, 8
_UNUSED = "resampling", "smoother", "threshold", "auxiliary", "marginal"

_OfRun = Callable[[ParticleSet, Known, Array], PyTree]
"""A function of a run's history, a path drawn from it, and a key."""


class _Branches(Proposal):
    name = NAME


@dataclasses.dataclass(frozen=True, repr=False)
class MixtureKalman(RaoBlackwellized):
    has_step_terms: ClassVar[bool] = True
    approximation: ClassVar[str | None] = (
        "Where the model is not linear in its Gaussian parts, the likelihood is that of extended "
        "Kalman filters."
    )

    @staticmethod
    def allows(method: ParticleMethod) -> bool:
        return all(getattr(method, name) == getattr(ParticleMethod, name) for name in _UNUSED)

    def check(self, model: Model, series: Series) -> None:
        if not self.allows(self):
            raise ValueError(
                f'proposal="{NAME}" has its own resampling and smoother. Leave out '
                f'{", ".join(_UNUSED)}, or use proposal="optimal".'
            )
        step = example_step(model, series.one().inputs)
        if obstacle := Parts.mixture(step).partition.obstacle:
            raise ValueError(
                f'proposal="{NAME}" cannot serve {type(model).__name__}: {obstacle}. Use "auto".'
            )
        ParticleMethod.check(self, model, series)

    def check_fit(self, model: Model, series: Series, held: Any) -> None:
        self.check_history(model, series)
        self._refuse_edges(model, series, held)

    def edges(self, step: Step, x: PyTree, y: PyTree) -> list[Array]:
        parts = Parts.mixture(step)
        known = {name: a for name, a in x.items() if name not in parts.partition.integrated}
        pairs = parts.known(None, known) + parts.known(known, known)
        return [edge for part, value in pairs for edge in part._edges(value)]

    def em_obstacle(self, model: Model, series: Series, held: Any) -> str | None:
        return None

    def for_assessment(self) -> None:
        return None

    def describe(self, variant: int, model: Model, series: Series) -> str:
        return f"{self.size:,} particles, mixture Kalman filter"

    @program
    def smooth(self, model: Model, series: Series, key: Any) -> ParticlePosterior:
        outcomes = Parts.mixture(Step.of(model, series, 0)).outcomes
        is_seen = ~over_steps(lambda step: step.is_gap, model, series)

        def of_run(history: ParticleSet, path: Known, key: Array) -> tuple[Array, PyTree]:
            probs = marginals.outcome_probs(history, count(outcomes), is_seen, self.lag)
            return probs, given.sample(model, series, path, key, _DRAWS_A_RUN)

        run, (probs, drawn) = self._runs(model, series, key, _RUNS, of_run)
        pairs = Pairs.of_paths(jax.tree.map(jnp.hstack, drawn))
        outcomes = jax.tree.map(lambda a: jnp.repeat(a[None], series.num_steps, 0), outcomes)
        states = marginals.Merged(
            paths=WeightedPoints(points=pairs.points, weights=pairs.weights),
            listed=WeightedPoints(points=outcomes, weights=probs.mean(axis=0)),
        )
        return self._posterior(Source(self, model, series, key), run, states, pairs)

    def _prediction(self, step: Step, previous: PyTree, weights: Array, key: Array) -> Marginals:
        return marginals.prediction(step, previous, weights, key)

    def flagged_paths(self, model: Model, series: Series, key: Array, count: int) -> PyTree:
        def of_run(history: ParticleSet, path: Known, key: Array) -> PyTree:
            return take(given.sample(model, series, path, key, 1), (slice(None), 0))

        limits.check_memory(model, series, count)
        run, drawn = self._runs(model, series, key, count, of_run)
        return blank_unless(jnp.isfinite(run.log_likelihood), drawn), run.collapsed(series)

    def flagged_mode(self, model: Model, series: Series, key: Any) -> PyTree:
        raise ValueError(f'proposal="{NAME}" has no most_likely_path. Use sample_paths.')

    def has_closed_form(self, model: Model) -> bool:
        return False  # a model's own sufficient statistics are those of its whole state

    def statistics(self, model: Model, series: Series, expectations: PyTree) -> None:
        return None

    @program
    def e_step(self, model: Model, series: Series, key: Any) -> tuple[Array, Any]:
        run, drawn = self._runs(model, series, key, 1, lambda _, path, __: path)
        return run.log_likelihood, take(drawn, 0)

    def step_terms(self, model: Model, series: Series, expectations: Known) -> Array:
        return given.step_terms(model, series, expectations)

    def expected_log_joint(self, model: Model, series: Series, expectations: Known) -> Array:
        return self.step_terms(model, series, expectations).sum()

    @program
    def draw(self, model: Model, series: Series, key: Any) -> tuple[Array, Any, Array]:
        run, drawn = self._runs(model, series, key, _RUNS, lambda _, path, __: path)
        return run.log_likelihood, drawn, run.choice.lost

    @program
    def terms(self, model: Model, series: Series, draws: Any) -> Array:
        return jax.vmap(lambda path: self.expected_log_joint(model, series, path))(draws)

    def _filter(self, proposal: Proposal) -> Filter:
        return Branching(proposal, self.size)

    def _local(self, step: Step) -> Proposal:
        return _Branches()

    def _runs(
        self, model: Model, series: Series, key: Array, count: int, of_run: _OfRun
    ) -> tuple[Run, PyTree]:
        """The first run without its particles, and the stacked values of `of_run`."""
        chosen = self._choose(model, series, key, False)
        filter = self._filter(chosen.proposal)

        def keep(after: ParticleSet) -> ParticleSet:
            return after._replace(particles=(after.particles.regime, after.particles.values))

        def once(key: Array) -> tuple[ParticleSet, PyTree]:
            filter_key, path_key, own_key = stage_keys(key)
            history = filter.run(model, series, filter_key, keep)
            path = sampling.sample(sampling.genealogy, model, series, history, path_key, 1)[1]
            health = jax.tree.map(lambda a: a if a.ndim == 1 else None, history)
            return health, of_run(history, take(path, (slice(None), 0)), own_key)

        others = jax.random.split(stage_keys(key)[1], count - 1)
        health, values = jax.lax.map(once, jnp.concatenate([key[None], others]))
        first = take(health, 0)
        return Run(filter, chosen, first, total_log_likelihood(first.increment), key), values
