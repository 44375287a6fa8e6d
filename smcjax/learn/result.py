"""What `fit` returns."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from smcjax.core.checks import check_count
from smcjax.core.control import on_device
from smcjax.core.labels import Labels, components
from smcjax.core.leaves import is_bounded, named_leaves
from smcjax.core.model import Model
from smcjax.core.posterior import presented
from smcjax.core.table import Table
from smcjax.core.transform import entries, entry_names, with_entries
from smcjax.core.types import PyTree
from smcjax.inference import posterior_of, warned_of_collapse
from smcjax.learn import loop, profile, residuals, summary
from smcjax.learn.default import choose_optimizer
from smcjax.learn.row import Row
from smcjax.learn.state import FitState
from smcjax.learn.status import Status
from smcjax.streams import FilterState, filtered


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `fit`. `docs/fitting.md` explains each status.

    Attributes:
        model: the fitted parameters.
        log_likelihood: at `model`, without any prior.
        log_likelihood_error: its Monte Carlo standard error; 0 for a deterministic method.
        converged: whether `model` is a maximum.
        status: a label, then a colon and an explanation if there is more to say.
        parameter_names: one for each entry of each parameter, in the order of `covariance`.
        covariance: of the estimates, in natural units; 0 where fixed and NaN where withheld.
        history: the log-likelihood at each iteration.
        parameter_history: the model at each iteration, with iterations on a first axis.
        num_parameters: the free coordinates.
        num_observations: the values that are neither missing nor only conditioned on.
    """

    model: Any
    log_likelihood: float
    log_likelihood_error: float
    converged: bool
    status: str
    parameter_names: tuple[str, ...]
    covariance: np.ndarray
    history: np.ndarray
    parameter_history: Any
    num_parameters: int
    num_observations: int
    _row: Row
    _method: str
    _notes: tuple[str, ...]
    _state: FitState
    _labels: Labels

    @staticmethod
    def _of(
        row: Row, like: Model, state: FitState, labels: Labels, notes: tuple[str, ...] = ()
    ) -> "Fit":
        """`like` has the leaves that are not fitted, without padding."""
        model = on_device(with_entries(like, row.estimates, keep=True))
        series, method = state._objective.series, state._objective.method
        if math.isfinite(row.log_likelihood) and row.verdict.status is not Status.INTERRUPTED:
            remark = method.remark(with_entries(state.model, row.estimates, keep=True), series)
            notes = (*notes, *filter(None, [method.approximation, remark]))
        return Fit(
            model=model,
            log_likelihood=row.log_likelihood,
            log_likelihood_error=row.log_likelihood_error,
            converged=row.verdict.converged,
            status=str(row.verdict),
            parameter_names=tuple(entry_names(model)),
            covariance=row.covariance,
            history=row.history,
            parameter_history=with_entries(model, row.parameter_history, keep=True),
            num_parameters=row.num_parameters,
            num_observations=series.num_beyond(model._num_given()),
            _row=row,
            _method=method.describe(row.variant, model, series),
            _notes=notes,
            _state=state,
            _labels=labels,
        )

    @property
    def std_errors(self) -> Any:
        """In the model's structure: 0 where fixed, and NaN where withheld."""
        return with_entries(self.model, np.sqrt(np.maximum(np.diag(self.covariance), 0)))

    @property
    def monte_carlo_errors(self) -> Any:
        """How far another key would move each estimate, in the model's structure."""
        return with_entries(self.model, np.sqrt(np.maximum(self._row.monte_carlo_variance, 0)))

    @property
    def num_iterations(self) -> int:
        return len(self.history)

    @property
    def aic(self) -> float:
        return 2 * self.num_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return (
            self.num_parameters * math.log(max(self.num_observations, 1)) - 2 * self.log_likelihood
        )

    @functools.cached_property
    def posterior(self) -> Any:
        """The smoothed states at `model`, computed on first use."""
        source = loop.source_of(self._state, self.model).padded()
        source = source._replace(method=source.method.for_states(source.model, source.series))
        posterior = warned_of_collapse(source, posterior_of(source, smoothed=True), stacklevel=5)
        lengths = source.series.length
        if lengths is not None:
            posterior = posterior._without_padding(int(np.asarray(lengths).max()))
        return presented(posterior, self._labels)

    def summary(self) -> str:
        """A table of the estimates and their errors, with the fit's status."""
        return summary.describe(self)

    def to_pandas(self) -> Any:
        """The summary's table as a DataFrame, with a row for each entry."""
        return summary.frame(self)

    def std_error(self, function: Callable[[Any], PyTree]) -> PyTree:
        """The standard error of `function(model)`, by the delta method."""
        values = entries(self.model)
        jacobian = jax.jacfwd(lambda v: function(with_entries(self.model, v, keep=True)))(values)
        withheld = np.isnan(np.diag(self.covariance))

        covariance, leaves = np.nan_to_num(self.covariance), named_leaves(self.model)
        is_real = [not is_bounded(a) for a in leaves if a.fitted for _ in range(a.value.size)]

        def error(slopes: Array) -> np.ndarray:
            variance = np.einsum("...i,ij,...j", slopes, covariance, slopes)
            is_unknown = np.any(withheld & (np.asarray(slopes) != 0), -1)
            uncancelled = (np.abs(slopes) @ (is_real * np.sqrt(abs(covariance.diagonal())))) ** 2
            is_lost = ~is_unknown & (variance < 100 * np.finfo(slopes.dtype).eps * uncancelled)
            if is_lost.any():
                warnings.warn(
                    "This standard error is NaN, since it is lost to rounding between parameters "
                    "that move together. Subtract its mean from any regressor, and fit again.",
                    stacklevel=5,
                )
            return np.where(is_unknown | is_lost, np.nan, variance) ** 0.5

        return jax.tree.map(error, jacobian)

    def profile_interval(
        self, name: str | Callable[[Any], Array], level: float = 0.95
    ) -> tuple[float, float]:
        """The profile-likelihood interval of an entry, by its name, or of a function of the model.

        It refits about ten times.
        """
        return profile.interval(self, name, level)

    def test_residuals(self, lags: int | None = None, *, key: Array | None = None) -> Table:
        """Whether the residuals are uncorrelated, normal and of one variance. Counts need `key`."""
        if self._state._objective.series.is_stack:
            raise ValueError(
                "These tests are for one series. Fit that one, with smc.fit(model, y)."
            )
        lags = None if lags is None else check_count("lags", lags)
        values = jax.tree.map(lambda a: np.asarray(a, float), self.posterior.residuals(key))
        return residuals.tested(components(values, self._labels.columns), lags)

    def stream(self) -> FilterState:
        """The filter after the last observation, for `filter_step` to go on from."""
        source = loop.source_of(self._state, self.model)
        return filtered(source._replace(method=source.method.for_states(*source[1:3])))

    def resume(self, max_iterations: int | None = None, *, progress: bool | None = None) -> "Fit":
        """Go on from where this fit stopped, for at most `max_iterations` more."""
        state = self._state
        if state._optimizer is None:  # a loaded fit, which had left the choice to the default
            state = state.replace(_optimizer=choose_optimizer(None, state._objective, state.model))
        if state.done:
            state = loop.restarted(state, state._objective)
        result = loop.run(state, checked_limit(max_iterations), progress)
        result.trace[:0] = zip(self.history, self._row.parameter_history, strict=True)
        return warned(Fit._of(Row.of(result), self.model, result.state, self._labels))

    def __repr__(self) -> str:
        return self.summary()

    @property
    def _status(self) -> Status:
        return self._row.verdict.status

    def _is_held(self) -> np.ndarray:
        return self._state._objective.held.of_entries(self.model)


def checked_limit(max_iterations: int | None) -> int | None:
    return None if max_iterations is None else check_count("max_iterations", max_iterations)


def warned(fit: Fit) -> Fit:
    if not fit.converged:
        name = type(fit.model).__name__
        warnings.warn(f"The fit of {name} did not converge. {fit.status}", stacklevel=3)
    return fit
