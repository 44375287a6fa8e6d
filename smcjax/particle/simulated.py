"""Particles for a model whose moves can be drawn, but have no density."""

import dataclasses
import functools
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.control import on_host
from smcjax.core.model import Model
from smcjax.core.posterior import Source, first_bad_step
from smcjax.core.program import program
from smcjax.core.series import Series, over_series
from smcjax.core.steps import Step
from smcjax.core.transform import FixedMask
from smcjax.core.types import PyTree, take
from smcjax.particle import pairs, quality
from smcjax.particle.choice import Choice
from smcjax.particle.keys import stage_keys
from smcjax.particle.options import BOOTSTRAP_VARIANT
from smcjax.particle.posterior import ParticlePosterior
from smcjax.particle.proposals import Own, Proposal
from smcjax.particle.verbs import ParticleMethod, Run, collapsed_steps
from smcjax.particle.weights import ParticleSet

_SMOOTHERS = "auto", "fixed-lag", "genealogy"
_FOR_FITTING = 512
_TO_FIT = "Fit it with smc.fit and no `optimizer`, which chooses smc.IteratedFiltering()"


def simulated_move(step: Step, previous: PyTree, key: Array) -> tuple[PyTree, Array]:
    """A new state and its log-weight, which is NaN if any of the state is, observed or not."""
    x = step.prior(previous).sample(key)
    is_undefined = functools.reduce(jnp.logical_or, jax.tree.leaves(_has_nan(x)))
    return x, jnp.where(is_undefined, jnp.nan, step.log_observation(x))


class Bootstrap(Own):
    """The simulator itself. An auxiliary filter may still use the model's `look_ahead`."""

    def move(self, step: Step, previous: PyTree, key: Array) -> tuple[PyTree, Array]:
        return simulated_move(step, previous, key)


@dataclasses.dataclass(frozen=True)
class Simulated(ParticleMethod):
    """The bootstrap filter, and smoothing by the particles' ancestors."""

    is_simulated: ClassVar[bool] = True

    def check(self, model: Model, series: Series) -> None:
        if self.proposal not in ("auto", "bootstrap"):
            raise _refusal(f'proposal="{self.proposal}"', model, "Leave out that option")
        if self.marginal:
            raise _refusal("The marginal filter", model, "Use marginal=False")
        super().check(model, series)

    def check_smoothing(self, model: Model, series: Series) -> None:
        if self.smoother not in _SMOOTHERS:
            raise _refusal(f'smoother="{self.smoother}"', model, 'Use "auto" or "genealogy"')

    def check_fit(self, model: Model, series: Series, held: FixedMask) -> None:
        self.check_smoothing(model, series)

    def em_obstacle(self, model: Model, series: Series, held: FixedMask) -> str | None:
        raise _refusal("EM", model, _TO_FIT)

    def draw(self, model: Model, series: Series, key: Any) -> Any:
        raise _refusal("The derivative of the log-likelihood", model, _TO_FIT)

    def flagged_mode(self, model: Model, series: Series, key: Any) -> PyTree:
        raise _refusal("most_likely_path", model, "Use smc.smooth or smc.sample_paths")

    def flagged_paths(self, model: Model, series: Series, key: Array, count: int) -> PyTree:
        """A step at which the paths come from few particles counts as collapsed."""
        method = self._with(smoother="genealogy") if self.smoother == "auto" else self
        paths, collapsed = ParticleMethod.flagged_paths(method, model, series, key, count)
        weights = pairs.by_descendants(self._run(model, series, key, ahead=True).history).weights
        return paths, collapsed | collapsed_steps(_ess(weights), self.size, series)

    def for_forward_smoothing(self) -> Self:
        return self._with(smoother="genealogy") if self.smoother == "auto" else self

    def for_fitting(self, model: Model, series: Series) -> Self:
        return self._with(_automatic=_FOR_FITTING)

    def for_states(self, model: Model, series: Series) -> Self:
        """With many particles, if they fit: few of them have descendants far on."""
        plain = self._with(_automatic=self._size_for_states(series))
        return plain.stronger(series, 8192 / plain.size) or plain

    def collapse_remedy(self, model: Model, series: Series) -> str:
        return (
            f"Use more particles, as in method=smc.Particles({16 * self.size}), or give the "
            f"observation or the simulator more noise."
        )

    def describe(self, variant: int, model: Model, series: Series) -> str:
        return super().describe(BOOTSTRAP_VARIANT, model, series)

    def failure(self, model: Model, series: Series, key: Any) -> str | None:
        steps, faults = on_host(_faults(self, model, series, key))
        if steps.max() < 0:
            return None
        which = int(np.argmax(steps >= 0))
        t, member = int(steps[which]), f" of series {which}" * series.is_stack
        return self._explained(take(faults, (which, t)), t, member)

    def stream_failure(self, belief: ParticleSet, t: int) -> str | None:
        return self._explained(on_host(_fault(belief)), t)

    def _explained(self, fault: PyTree, t: int, member: str = "") -> str:
        increment, undefined = fault
        if cause := describe_nan(undefined, t, member):
            return cause
        if np.isnan(increment):
            return (
                f"observation's density is NaN at step {t}{member}, for a state that the simulator "
                f"drew. Look there for a negative or infinite mean or scale."
            )
        return (
            f"none of {self.size:,} particles can explain the observation at step {t}{member}. "
            f"Check that value, try other parameters or more particles, or let every state allow "
            f"it, as by adding a small constant to a count's mean."
        )

    def _has_blocks(self, step: Step) -> bool:
        return False

    def _choose(self, model: Model, series: Series, key: Array, ahead: bool) -> Choice:
        return Choice.of(Bootstrap(proposes=False))

    def _local(self, step: Step) -> Proposal:
        return Bootstrap(proposes=False)

    def _smooth(self, model: Model, series: Series, run: Run, for_em: bool = False) -> pairs.Lagged:
        if self.smoother == "genealogy":
            return pairs.by_descendants(run.history, series.length)
        enough = quality.enough_ancestors(self.size) if self.smoother == "auto" else None
        return pairs.fixed_lag(run.history, self.lag, series.length, enough)

    @program
    def _smoothed(self, source: Source, run: Run, missed: Array) -> ParticlePosterior:
        posterior = super()._smoothed(source, run, missed)
        return posterior.replace(ess=jnp.minimum(posterior.ess, _ess(posterior._states.weights)))


def describe_nan(undefined: PyTree, t: int, member: str = "") -> str | None:
    """Of the parts of step t's state that are marked as NaN, if any is."""
    parts = jax.tree.leaves_with_path(undefined)
    if not (names := [f"x{jax.tree_util.keystr(path)}" for path, is_nan in parts if is_nan]):
        return None
    return (
        f"{'transition' if t else 'initial'} draws NaN in {', '.join(names)} at step {t}{member}. "
        f"Look there for a negative rate, count or scale, or a division by 0."
    )


@program
def _fault(after: ParticleSet) -> PyTree:
    """A step's term of the likelihood, and for each part whether a live particle's is NaN."""
    is_alive, undefined = after.log_weights != -jnp.inf, jax.vmap(_has_nan)(after.particles)
    return after.increment, jax.tree.map(lambda a: (a & is_alive).any(), undefined)


@program
def _faults(method: Simulated, model: Model, series: Series, key: Array) -> PyTree:
    """For each series, the first bad step, and the `_fault` of every step."""

    def of_series(one: Series, key: Array) -> PyTree:
        filter = method._filter(Bootstrap(proposes=False))
        faults = filter.run(model, one, stage_keys(key)[0], _fault)
        return first_bad_step(faults[0]), faults

    return over_series(of_series, series, key)


def _has_nan(x: PyTree) -> PyTree:
    return jax.tree.map(lambda a: jnp.isnan(a).any(), x)


def _ess(weights: Array) -> Array:
    return 1 / jnp.sum(weights**2, axis=1)


def _refusal(what: str, model: Model, remedy: str) -> ValueError:
    name = type(getattr(model, "_model", model)).__name__
    return ValueError(f"{what} needs a density, but {name} can only be simulated. {remedy}.")
