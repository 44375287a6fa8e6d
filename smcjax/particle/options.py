"""The options of a particle method, what they can serve, and how many particles a fit takes."""

import copy
import dataclasses
import math
import numbers
from typing import Any, ClassVar, Self, TypeVar

from jax import Array

from smcjax.core.checks import check_choice, check_count
from smcjax.core.method import Expecting
from smcjax.core.model import Model
from smcjax.core.padding import bucket
from smcjax.core.series import Series
from smcjax.core.steps import Step
from smcjax.core.traits import example_step, traits
from smcjax.core.transform import FixedMask
from smcjax.core.types import PyTree, is_concrete
from smcjax.gaussian import noise
from smcjax.gaussian.marginals import Layout
from smcjax.particle import choice, limits, quality, sampling, score
from smcjax.particle.resampling import SCHEMES

DRAWING = *sampling.SAMPLERS, "hurzeler-kunsch", "conditional"
_SMOOTHERS = "auto", "pairwise", "fixed-lag", *DRAWING
_FOR_ONE_CALL, FOR_FITTING, _MOST_AUTOMATIC = 1024, 256, 16384
BOOTSTRAP_VARIANT = 2  # of `describe`, after the proposal and its fallback
_MOST_FOR_PAIRWISE = 2048
_MOST_FOR_BOOTSTRAP = 2  # components of the state, up to which more particles alone will do
_MOST_PARTICLE_STEPS = 2**24

Form = TypeVar("Form")


@dataclasses.dataclass(frozen=True)
class Options(Expecting):
    """The part of `Particles` that runs no filter."""

    num_particles: int | None = None
    _: dataclasses.KW_ONLY
    proposal: str = "auto"
    resampling: str = "stratified"
    smoother: str = "auto"
    threshold: float = 0.5
    auxiliary: bool = False
    marginal: bool = False
    lag: int = 20
    num_sweeps: int = 20
    _automatic: int = dataclasses.field(default=_FOR_ONE_CALL, init=False, repr=False)
    _skips_trial: bool = dataclasses.field(default=False, init=False, repr=False)
    _keeps_block: bool = dataclasses.field(default=True, init=False, repr=False)
    _redoes: bool = dataclasses.field(default=True, init=False, repr=False)
    _if_noise_free: Any = dataclasses.field(default=None, init=False, repr=False)

    is_random: ClassVar[bool] = True
    most_forward: ClassVar[int] = 8

    def __post_init__(self) -> None:
        if self.num_particles is not None:
            vars(self)["num_particles"] = check_count("num_particles", self.num_particles, least=2)
        check_choice("proposal", self.proposal, choice.PROPOSALS)
        check_choice("resampling", self.resampling, SCHEMES)
        check_choice("smoother", self.smoother, _SMOOTHERS)
        check_count("lag", self.lag, least=0)
        check_count("num_sweeps", self.num_sweeps, least=0)
        if not (isinstance(self.threshold, numbers.Real) and 0 <= float(self.threshold) <= 1):
            raise ValueError(
                f"threshold is {self.threshold!r}. Give a share of the particles, from 0 (never "
                f"resample) to 1 (always)."
            )
        if self.marginal and self.smoother == "conditional":
            raise ValueError('smoother="conditional" has no marginal form. Leave out one of them.')

    @property
    def size(self) -> int:
        return self.num_particles or self._automatic

    def check(self, model: Model, series: Series) -> None:
        step = example_step(model, series.one().inputs)
        if traits(step).observation.is_simulated:
            raise ValueError(
                "The observation can only be drawn, but particles are weighed by its density. Move "
                "the simulated part into the state, and observe it through a distribution."
            )
        if not traits(step).observation.has_density:
            raise ValueError(
                "The observation is deterministic, so no particle would match it. Give it some "
                "noise, or use method=smc.Kalman() if the model is linear and Gaussian."
            )
        if not traits(step).initial.is_proper:
            raise ValueError(
                f"These particles cannot start from a diffuse state. Give the first state a finite "
                f"variance. {way_to_disturbances(step)}"
            )
        limits.check_memory(model, series, self.size, keeps_history=False)
        choice.check(self.proposal, step, self._needs_density)
        if self.marginal and limits.lacks_density(model, series):
            raise no_density("The marginal filter", "marginal=False")

    def check_history(self, model: Model, series: Series) -> None:
        limits.check_memory(model, series, self.size)

    def check_smoothing(self, model: Model, series: Series) -> None:
        if self.smoother not in ("genealogy", "fixed-lag") and limits.lacks_density(model, series):
            step = example_step(model, series.one().inputs)
            error = no_density("Backward smoothing", 'smoother="genealogy" or "fixed-lag"')
            raise ValueError(f"{error} {way_to_disturbances(step)}")

    def check_fit(self, model: Model, series: Series, held: FixedMask) -> None:
        self._check_score(model, series, held)
        step = example_step(model, series.one().inputs)
        if traits(step).transition.has_density and limits.lacks_density(model, series):
            raise ValueError(
                f"The transition's noise is singular, so these particles cannot estimate the "
                f"score. {way_to_disturbances(step)}"
            )

    def _check_score(self, model: Model, series: Series, held: FixedMask) -> None:
        self.check_history(model, series)
        self._refuse_edges(model, series, held)
        if names := score.without_derivatives(model, series.one(), frozenset(held.free_names)):
            raise ValueError(
                f"A fit needs forward derivatives in {', '.join(names)}, which JAX cannot take "
                f"through odeint, a custom_vjp or a callback. Hold that with fixed={names}, give "
                f"the function a jax.custom_jvp, or solve an ODE by fixed steps in lax.scan."
            )

    def edges(self, step: Step, x: PyTree, y: PyTree) -> list[Array]:
        """What places a `Delta`, or the edge of a support, in the parts that are drawn."""
        seen = step.observation(x)._edges(y)
        return [*step.initial()._edges(x), *step.transition(x)._edges(x), *seen]

    def collapse_remedy(self, model: Model, series: Series) -> str:
        step, options = example_step(model, series.one().inputs), {"smoother": "mcmc"}
        is_restricted = self.proposal != "auto" or self.auxiliary or self.marginal
        if choice.can_redo("auto", step) and not choice.is_log_concave(model, series):
            if Layout.of(traits(step).signature.state).size <= _MOST_FOR_BOOTSTRAP:
                options = {"proposal": "bootstrap"} | options
        elif choice.can_redo("auto", step) and (is_restricted or not self._smooths_ahead):
            return "Leave out the options of smc.Particles, or use more particles."
        return (
            f"Use more particles, as in {quality.more_particles(self.size, **options)}, or give "
            f"the model a `proposal` that sees the observation."
        )

    def first_try(self, model: Model, series: Series) -> Self | None:
        has_blocks = self._has_blocks(example_step(model, series.one().inputs))
        return self._with(_redoes=False) if has_blocks and self._redoes else None

    def for_forward_smoothing(self) -> Self:
        return self._with(_keeps_block=False)

    def for_fitting(self, model: Model, series: Series) -> Self:
        return self._with(_automatic=FOR_FITTING, _skips_trial=False)

    def for_tracing(self, model: Model, series: Series) -> Self:
        name, _ = choice.names(self.proposal, example_step(model, series.one().inputs))
        may_skip = name == "laplace" and is_concrete((model, series))
        return self._with(_skips_trial=may_skip and choice.is_log_concave(model, series))

    def for_assessment(self) -> Self | None:
        is_chain = self.smoother == "conditional"
        return self._with(num_particles=None, smoother="auto") if is_chain else self

    def for_states(self, model: Model, series: Series) -> Self:
        method = self._with(_automatic=self._size_for_states(series))
        if self.smoother == "auto" and limits.lacks_density(model, series):
            return method._with(smoother="fixed-lag")
        if self.smoother == "auto" and method.size > _MOST_FOR_PAIRWISE:
            return method._with(smoother="mcmc")
        return method

    def stronger(self, series: Series, factor: float) -> Self | None:
        size = min(2 ** math.ceil(math.log2(self.size * factor)), _largest(series))
        return self._with(_automatic=size) if size > self.size and not self.num_particles else None

    def describe(self, variant: int, model: Model, series: Series) -> str:
        names = *choice.names(self.proposal, example_step(model, series.one().inputs)), "bootstrap"
        return f"{self.size:,} particles, {names[variant]} proposal"

    @property
    def _needs_density(self) -> bool:
        """Whether the proposal's own density is ever evaluated."""
        return self.marginal or self.smoother == "conditional"

    @property
    def _smooths_ahead(self) -> bool:
        return self.smoother not in ("fixed-lag", "hurzeler-kunsch")

    def _size_for_states(self, series: Series) -> int:
        return max(self.size, min(_FOR_ONE_CALL, _largest(series)))

    def _has_blocks(self, step: Step) -> bool:
        is_plain = self._keeps_block and not (self.auxiliary or self.marginal)
        return is_plain and choice.can_redo(self.proposal, step)

    def _refuse_edges(self, model: Model, series: Series, held: FixedMask) -> None:
        if moved := sorted(score.moving_edges(self, model, series.one()) & set(held.free_names)):
            raise ValueError(
                f"{score.refusal(moved)}. Hold it with fixed={moved}, or give that part a smooth "
                f"distribution."
            )

    def _with(self, **changes: Any) -> Self:
        new = copy.copy(self)
        vars(new).update(changes)
        return new

    def _as(self, form: type[Form], **changes: Any) -> Form:
        """These options, in another form of the method."""
        new = object.__new__(form)
        vars(new).update(vars(self), **changes)
        return new


def _largest(series: Series) -> int:
    """The most particles that a fit takes by itself."""
    steps = series.total_steps // series.num_steps * bucket(series.num_steps)
    return min(_MOST_AUTOMATIC, 2 ** int(math.log2(max(_MOST_PARTICLE_STEPS / steps, 1))))


def no_density(what: str, remedy: str) -> ValueError:
    return ValueError(
        f"{what} needs the transition's density, but part of the state is deterministic. "
        f"Use {remedy}."
    )


def way_to_disturbances(step: Step) -> str:
    """How a model with a noise-free or diffuse part comes to the form that serves it."""
    if obstacle := noise.noise_form(step).obstacle:
        return f"The proposal for noise-free and diffuse parts does not apply, since {obstacle}."
    return 'method=smc.Particles(proposal="disturbance"), without a smoother, serves this model.'
