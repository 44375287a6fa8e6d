"""What is kept of one fit, as plain numbers: all of a `Fit` but its model and its data."""

import math
from typing import NamedTuple

import numpy as np

from smcjax.core.control import namespace, on_host
from smcjax.core.model import Model
from smcjax.core.transform import count_free, entries, with_entries
from smcjax.core.types import AnyArray
from smcjax.learn.status import Status, Verdict, constant_channels, too_few, without_signal
from smcjax.learn.task import OptimizationResult


class Row(NamedTuple):
    """The fields are those of `Fit`, with `entries` for models. `docs/batch.md` has the rest.

    Attributes:
        variant: as in `Method.describe`.
    """

    verdict: Verdict
    estimates: np.ndarray
    covariance: np.ndarray
    monte_carlo_variance: np.ndarray
    history: np.ndarray
    parameter_history: np.ndarray
    log_likelihood: float = math.nan
    log_likelihood_error: float = math.nan
    log_prior: float = 0.0
    num_parameters: int = 0
    num_particles: int = 0
    variant: int = 0
    position: int = 0
    start: int = 0
    num_starts: int = 0
    num_agreed: int = 0

    @staticmethod
    def blank(position: int, like: Model, verdict: Verdict) -> "Row":
        """The row of a series that has not been fitted."""
        unknown = np.full_like(entries(like), np.nan)
        errors, none = (np.outer(unknown, unknown), unknown), (np.zeros(0), unknown[None][:0])
        return Row(verdict, unknown, *errors, *none, position=position)

    @staticmethod
    def of(result: OptimizationResult) -> "Row":
        """With the final status, after the engine's own reliability check."""
        model, estimate, verdict = result.model, result.covariance, result.verdict
        objective, estimates = result.state._objective, on_host(entries(model))
        series, method, held = objective.series, objective.method, objective.held
        is_measured = np.isfinite(result.log_likelihood)
        is_measured &= verdict.status is not Status.INTERRUPTED
        if is_measured and (doubt := method.doubt(model, series)):
            verdict = Verdict(Status.UNRELIABLE, doubt)
        models = (
            namespace(estimates).array([a for _, a in result.trace]).reshape(-1, len(estimates))
        )
        size = count_free(with_entries(model, models[0], keep=True) if len(models) else model, held)
        if verdict.converged and objective.log_prior is None:
            verdict = too_few(series.num_beyond(model._num_given()), size) or verdict
        is_unexplained = not verdict.converged and not without_signal(series)
        if is_unexplained and (constant := constant_channels(model, series)):
            verdict = verdict.adding(f"Channel {constant[0]} is constant.")
        is_free = ~held.of_entries(model)
        covariance, variance = np.full(2 * is_free.shape, np.nan), np.full(is_free.shape, np.nan)
        if estimate is not None and verdict.has_errors:
            known = ~estimate.withheld
            covariance = np.where(known & known[:, None], estimate.covariance, covariance)
            variance = np.where(known, estimate.monte_carlo_variance, variance)
        error = math.nan if estimate is None else _number(estimate.log_likelihood_error)
        return Row(
            verdict,
            estimates,
            covariance=np.where(is_free & is_free[:, None], covariance, 0),
            monte_carlo_variance=np.where(is_free & method.is_random, variance, 0),
            history=np.array([value for value, _ in result.trace]),
            parameter_history=models.astype(estimates.dtype),
            log_likelihood=result.log_likelihood,
            log_likelihood_error=error if method.is_random else 0.0,
            log_prior=_number(objective.prior(model)),
            num_parameters=size,
            num_particles=getattr(method, "size", 0),
            variant=np.rint(estimate.variant).astype(int).item() if estimate else 0,
        )


def _number(value: AnyArray) -> float:
    return on_host(value, float).item()
