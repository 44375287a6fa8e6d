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

from smcjax.core.chart import count_free, entries, entry_names, with_entries
from smcjax.core.checks import check_count
from smcjax.core.leaves import named_leaves
from smcjax.core.posterior import Stacked
from smcjax.core.types import PyTree, take
from smcjax.inference import posterior_of
from smcjax.learn import loop, profile, summary, verdict
from smcjax.learn.state import FitState


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `fit`. `docs/fitting.md` explains each status.

    Attributes:
        model: the fitted parameters.
        log_likelihood: at `model`, without any prior.
        log_likelihood_error: its Monte Carlo standard error; 0 for a deterministic method.
        converged: whether `model` is a maximum.
        status: a label, then a colon and an explanation unless the label is `converged`.
        names: one for each entry of each parameter, in the order of `covariance`.
        covariance: of the estimates, in natural units; 0 where fixed and NaN where withheld.
        history: the log-likelihood at each iteration.
        parameter_history: the model at each iteration, with iterations on a first axis.
        num_parameters: the free coordinates.
        num_observations: the values that are not missing.
    """

    model: Any
    log_likelihood: float
    log_likelihood_error: float
    converged: bool
    status: str
    names: tuple[str, ...]
    covariance: np.ndarray
    history: np.ndarray
    parameter_history: Any
    num_parameters: int
    num_observations: int
    _monte_carlo_variance: np.ndarray
    _method: str
    _notes: tuple[str, ...]
    _state: FitState
    _series_names: tuple[Any, ...] | None

    @staticmethod
    def of(ending: loop.Ending, series_names: Any, notes: tuple[str, ...] = ()) -> "Fit":
        state, model, findings, found = ending.state, ending.model, ending.findings, ending.verdict
        series, method, held = (getattr(state._objective, a) for a in ("series", "method", "held"))
        is_finite = math.isfinite(ending.log_likelihood)
        if is_finite and found is not verdict.INTERRUPTED:
            if doubt := method.doubt(model, series):
                found = verdict.Verdict(False, f"unreliable: {doubt}")
            notes = (*notes, *filter(None, [method.approximation, method.remark(model, series)]))
        is_unexplained = not found.converged and not verdict.without_signal(series)
        if is_unexplained and (constant := verdict.constant_channels(model, series)):
            found = found._replace(status=f"{found.status} Channel {constant[0]} is constant.")
        is_free = np.concatenate([~held[a.name].ravel() for a in named_leaves(model) if a.fitted])
        covariance, variance = np.full(2 * is_free.shape, np.nan), np.full(is_free.shape, np.nan)
        if findings is not None and found.has_errors:
            known = ~np.asarray(findings.withheld)
            covariance = np.where(known & known[:, None], findings.covariance, covariance)
            variance = np.where(known, findings.monte_carlo_variance, variance)
        error = math.nan if findings is None else float(findings.log_likelihood_error)
        variant = round(float(findings.variant)) if findings else 0
        models = [model for _, model in ending.trace]
        return Fit(
            model=model,
            log_likelihood=ending.log_likelihood,
            log_likelihood_error=error if method.is_random else 0.0,
            converged=found.converged,
            status=found.status,
            names=tuple(entry_names(model)),
            covariance=np.where(is_free & is_free[:, None], covariance, 0),
            history=np.array([value for value, _ in ending.trace]),
            parameter_history=jax.tree.map(
                lambda a, *rows: np.reshape(rows, (len(rows), *a.shape)), model, *models
            ),
            num_parameters=count_free(ending.trace[0][1] if models else model, held),
            num_observations=sum(
                int(np.sum(~np.isnan(np.asarray(a)))) for a in jax.tree.leaves(series.y)
            ),
            _monte_carlo_variance=np.where(is_free, variance if method.is_random else 0, 0),
            _method=method.describe(variant, model, series),
            _notes=notes,
            _state=state,
            _series_names=series_names,
        )

    @property
    def std_errors(self) -> Any:
        """In the model's structure: 0 where fixed, and NaN where withheld."""
        return with_entries(self.model, np.sqrt(np.maximum(np.diag(self.covariance), 0)))

    @property
    def monte_carlo_errors(self) -> Any:
        """How far another key would move each estimate, in the model's structure."""
        return with_entries(self.model, np.sqrt(np.maximum(self._monte_carlo_variance, 0)))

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
        source = loop.source_of(self._state, self.model)
        source = source._replace(method=source.method.for_states(source.model, source.series))
        stack, lengths = posterior_of(source, smoothed=True), source.series.length
        if lengths is None or not source.series.is_stack:
            return take(stack, 0)
        return Stacked(values=stack, lengths=lengths, names=self._series_names)

    def summary(self) -> str:
        """A table of the estimates and their errors, with the fit's status."""
        return summary.describe(self)

    def std_error(self, function: Callable[[Any], PyTree]) -> PyTree:
        """The standard error of `function(model)`, by the delta method."""
        values = entries(self.model)
        jacobian = jax.jacfwd(lambda v: function(with_entries(self.model, v, keep=True)))(values)
        withheld = np.isnan(np.diag(self.covariance))

        def error(slopes: Array) -> np.ndarray:
            variance = np.einsum("...i,ij,...j", slopes, np.nan_to_num(self.covariance), slopes)
            return (
                np.where(np.any(withheld & (np.asarray(slopes) != 0), -1), np.nan, variance) ** 0.5
            )

        return jax.tree.map(error, jacobian)

    def profile_interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """The profile-likelihood interval of one of `names`. It refits about ten times."""
        return profile.interval(self, name, level)

    def resume(self, max_iterations: int | None = None, *, progress: bool | None = None) -> "Fit":
        """Go on from where this fit stopped, for at most `max_iterations` more."""
        state = self._state
        if state.done:
            state = loop.restarted(state, state._objective)
        ending = loop.run(state, iteration_limit(max_iterations, state), progress)
        earlier = [(value, take(self.parameter_history, i)) for i, value in enumerate(self.history)]
        ending.trace[:0] = earlier
        return warned(Fit.of(ending, self._series_names))

    def __repr__(self) -> str:
        return self.summary()


def iteration_limit(given: int | None, state: FitState) -> int:
    return (
        state._optimizer.max_iterations if given is None else check_count("max_iterations", given)
    )


def warned(fit: Fit) -> Fit:
    if not fit.converged:
        name = type(fit.model).__name__
        warnings.warn(f"The fit of {name} did not converge. {fit.status}", stacklevel=3)
    return fit
