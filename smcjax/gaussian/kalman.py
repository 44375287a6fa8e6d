"""Exact inference for Gaussian models with affine means."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.checks import check_choice
from smcjax.core.marginals import Marginals
from smcjax.core.model import Model
from smcjax.core.program import program, staged
from smcjax.core.series import Series
from smcjax.core.steps import Step
from smcjax.core.transform import FixedMask
from smcjax.core.types import PyTree, epsilon, is_concrete
from smcjax.gaussian import (
    covariance,
    em,
    health,
    information,
    likelihood,
    parallel,
    passes,
    square_root,
    stream,
)
from smcjax.gaussian.diffuse import Directions
from smcjax.gaussian.engine import LinearMethod, Moments
from smcjax.gaussian.structure import as_system, structure, tangent
from smcjax.gaussian.system import System

_FORMS = {
    "covariance": covariance,
    "square-root": square_root,
    "information": information,
    "parallel": parallel,
}
_LARGEST_ROUNDING, _HARMFUL_ROUNDING = 1e-3, 0.03


@dataclasses.dataclass(frozen=True)
class Kalman(LinearMethod):
    """The Kalman filter and smoother, for any model that is Gaussian with affine means.

    Args:
        form: `"covariance"` is the fastest on a CPU, `"square-root"` is safe in float32,
            `"information"` solves the block-tridiagonal system, and `"parallel"` has depth log T.
            On an accelerator, `"covariance"` runs one long series in parallel where that is safe.
    """

    form: str = "covariance"

    def __post_init__(self) -> None:
        check_choice("form", self.form, _FORMS)

    def _passes(self, system: System, flat: Directions) -> Any:
        # The regression on several diffuse components runs in order, and would undo the gain.
        if self.form == "covariance" and len(flat) <= 1 and parallel.Checked.pays(system):
            return parallel.Checked
        return _FORMS[self.form]

    def system(self, model: Model, series: Series) -> System:
        return as_system(model, series)

    def check(self, model: Model, series: Series) -> None:
        found, name = structure(model, series), type(model).__name__
        if found.not_gaussian:
            raise ValueError(
                f"Kalman needs a Gaussian model, but {name} is not one: {found.not_gaussian}. "
                f"Use method=smc.Particles()."
            )
        if found.not_linear:
            others = "" if found.is_blind else ", smc.ExtendedKalman() or smc.UnscentedKalman()"
            raise ValueError(
                f"Kalman needs a linear model, but {name} is not one: {found.not_linear}. "
                f"Use method=smc.Particles(){others}."
            )
        inverts = self.form in ("information", "parallel") and is_concrete((model, series))
        if inverts and (singular := health.singular_noise(model, series, self.form)):
            raise ValueError(
                f'form="{self.form}" cannot serve {name}, because {singular} is singular. '
                f'Use form="covariance" or "square-root".'
            )

    def check_fit(self, model: Model, series: Series, held: FixedMask) -> None:
        if _is_plain(model) and is_concrete(series):
            health.check_channels(model, series, held)

    @property
    def _is_robust(self) -> bool:
        return self.form in ("square-root", "information")

    def _largest_ratio(self, rounding: float) -> float:
        return (rounding / epsilon()) ** (2 if self._is_robust else 1)

    def is_far_off(self, model: Model, series: Series) -> Array | None:
        ratio = health.vagueness(model, series)
        return None if ratio is None else ratio > self._largest_ratio(_HARMFUL_ROUNDING)

    def doubt(self, model: Model, series: Series) -> str | None:
        ratio = health.vagueness(model, series)
        if ratio is None or not ratio > self._largest_ratio(_LARGEST_ROUNDING):
            return None
        return (
            f"The first state's variance is {ratio:.1g} times that of the noise, and "
            f"{jnp.result_type(float)} may lose the difference. Declare the start diffuse"
            + ("" if self._is_robust else ', or use Kalman(form="square-root")')
            + ("." if epsilon() < 1e-10 else ", or turn on jax_enable_x64.")
        )

    def em_obstacle(self, model: Model, series: Series, held: FixedMask) -> str | None:
        return health.em_obstacle(model, series, held) if is_concrete((model, series)) else None

    @staged
    def log_likelihood(self, model: Model, series: Series, key: Array | None) -> Array:
        return self._with_start(as_system(model, series), structure(model, series).diffuse)[0]

    def draw(self, model: Model, series: Series, key: Array | None) -> tuple[Any, PyTree, Any]:
        if self.form != "covariance":
            return None, None, np.False_
        system, flat = as_system(model, series), structure(model, series).diffuse
        if self._passes(system, flat) is not covariance:
            return None, None, np.False_
        found = self._with_start(system, flat)
        return found[0], found, np.False_

    @program
    def _with_start(self, system: System, flat: Directions) -> tuple[Array, PyTree]:
        form = self._passes(system, flat).filter
        if form is covariance.filter:  # derivatives never settle, and would only pay for asking
            form = functools.partial(form, may_settle=False)
        return passes.log_likelihood(form, system, flat)

    @program
    def terms(self, model: Model, series: Series, draws: PyTree) -> Array:
        if draws is None:
            return super().terms(model, series, draws)
        (value, start), flat = jax.lax.stop_gradient(draws), structure(model, series).diffuse
        near = likelihood.to_second_order(as_system(model, series), flat, start)
        return (value + (near - jax.lax.stop_gradient(near)))[None]

    def stream(self, belief: PyTree, step: Step, key: Array | None) -> tuple[PyTree, Array]:
        linearize = lambda function, mean, _: tangent(function, jnp.zeros_like(mean))  # noqa: E731
        return stream.advance(belief, step, linearize, is_factored=self.form == "square-root")

    def stream_marginals(self, belief: PyTree) -> Marginals:
        return belief.marginals()

    def expected_log_joint(self, model: Model, series: Series, expectations: Moments) -> Array:
        return em.expected_log_joint(as_system(model, series), expectations)

    def has_closed_form(self, model: Model) -> bool:
        return _is_plain(model) or super().has_closed_form(model)

    def statistics(self, model: Model, series: Series, expectations: Moments) -> PyTree:
        if _is_plain(model):
            return em.statistics(as_system(model, series), series.inputs, expectations)
        return super().statistics(model, series, expectations)

    def m_step(self, model: Model, statistics: PyTree, held: FixedMask) -> dict[str, Array]:
        if _is_plain(model):
            return em.m_step(model, statistics, held)
        return super().m_step(model, statistics, held)


def _is_plain(model: Any) -> bool:
    return hasattr(model, "_is_plain") and model._is_plain()
