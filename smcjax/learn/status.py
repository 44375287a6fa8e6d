"""From how an optimiser stopped to a status, and from that to what the user is told."""

import dataclasses
import enum

import jax
import numpy as np

from smcjax.core.control import on_host
from smcjax.core.model import Model
from smcjax.core.series import Series
from smcjax.core.steps import signature
from smcjax.core.transform import entry_names
from smcjax.core.types import epsilon
from smcjax.learn.covariance import CovarianceEstimate
from smcjax.learn.objective import Outcome

_MOST_NAMES = 8


class Status(enum.Enum):
    """Each value is the label with which the status's text begins."""

    CONVERGED = "converged"
    BOUNDARY = "boundary"
    NOT_IDENTIFIED = "not identified"
    OUT_OF_ITERATIONS = "out of iterations"
    NOISY = "noise too high"
    COLLAPSED = "collapsed"
    STALLED = "stalled"
    UNRELIABLE = "unreliable"
    SETTLED = "settled"
    INTERRUPTED = "interrupted"
    REFUSED = "refused"


@dataclasses.dataclass(frozen=True)
class Verdict:
    """A status, with an explanation unless its label says it all."""

    status: Status
    reason: str = ""
    has_errors: bool = False

    @staticmethod
    def read(text: str) -> "Verdict":
        """The inverse of `str`, for files, which hold the text."""
        label, _, reason = text.partition(": ")
        known = {status.value: status for status in Status}
        return Verdict(known[label], reason) if label in known else Verdict(Status.UNRELIABLE, text)

    def __str__(self) -> str:
        return f"{self.status.value}: {self.reason}" if self.reason else self.status.value

    @property
    def converged(self) -> bool:
        return self.status in (Status.CONVERGED, Status.BOUNDARY)

    def adding(self, sentence: str) -> "Verdict":
        return dataclasses.replace(self, reason=f"{self.reason} {sentence}".lstrip())


INTERRUPTED = Verdict(Status.INTERRUPTED, "continue with fit.resume().")
UNVERIFIED = Verdict(
    Status.SETTLED,
    "the parameters have come to rest. The check that this is a maximum, and standard errors, "
    "would cost far more than the fit: for those, pass optimizer=smc.Newton().",
)


def out_of_iterations(count: int, gain: float, has_own_aim: bool = False) -> Verdict:
    short = f", about {gain:.2g} nats short of the maximum" if 0 < gain < 1e3 else ""
    remedy = "Raise max_iterations, or continue with fit.resume()."
    if has_own_aim:
        remedy = (
            "The model's m_step does not maximise Q, and the fit has followed it. For the "
            "likelihood's maximum, remove it, or correct it and centre the data against rounding. "
            "For a cap or a penalty, use a constraint or log_prior."
        )
    return Verdict(Status.OUT_OF_ITERATIONS, f"stopped after {count}{short}. {remedy}")


def collapsed(step: int, series: int | None, log_likelihood: float) -> Verdict:
    where = f"step {step}" + ("" if series is None else f" of series {series}")
    cause = "impossible" if log_likelihood == -np.inf else "undefined (NaN)"
    return Verdict(
        Status.COLLAPSED,
        f"the observation at {where} is {cause} under the model. Check that value and "
        f"the model's distributions there, or start from parameters that allow it.",
    )


def judge(outcome: Outcome, estimate: CovarianceEstimate | None, model: Model) -> Verdict:
    if outcome == Outcome.FAILED or estimate is None:
        return Verdict(
            Status.STALLED,
            "the likelihood or its derivatives stopped being finite. It may be "
            "unbounded, as when a variance goes to 0. Try another start, or a log_prior"
            f"{_or_precision()}.",
        )
    if outcome == Outcome.STALLED:
        return Verdict(
            Status.STALLED,
            "no step raises the likelihood, yet this is not a maximum. It may be "
            f"unbounded or not smooth here. Try another start{_or_precision()}.",
        )
    if outcome == Outcome.NOISY:
        return Verdict(
            Status.NOISY,
            f"Monte Carlo error costs about {estimate.noise:.2g} nats, and leaves "
            f"the log-likelihood uncertain by {estimate.log_likelihood_error:.2g} and its "
            f"curvature in doubt. Raise num_particles, or give the model a proposal if its "
            f"transition has a density.",
        )
    if outcome == Outcome.RIDGE:
        reason = (
            f"the data do not determine {_names(model, estimate.flat)}. Hold "
            f"what is redundant with `fixed`, or add a log_prior{_or_precision()}."
        )
        verdict, named = Verdict(Status.NOT_IDENTIFIED, reason, True), estimate.flat
    elif estimate.at_edge.any():
        reason = f"the maximum is at the edge of the range of {_names(model, estimate.at_edge)}."
        verdict, named = Verdict(Status.BOUNDARY, reason, True), estimate.at_edge
    else:
        verdict, named = Verdict(Status.CONVERGED, has_errors=True), estimate.at_edge
    if not (others := _names(model, estimate.withheld & ~named)):
        return verdict
    if not named.any():
        return verdict.adding(f"the data hardly limit {others}, so no standard error is given.")
    return verdict.adding(
        f"Standard errors are also withheld for what depends on that, or is hardly limited by the "
        f"data: {others}."
    )


def without_signal(series: Series) -> Verdict | None:
    """The verdict on data in which nothing varies, if these are such."""
    varies, counts = _variation(series)
    if varies.any():
        return None
    if not counts.any():
        return Verdict(Status.NOT_IDENTIFIED, "the series has no observations.")
    if counts.max() == 1:
        return None
    return Verdict(Status.NOT_IDENTIFIED, "the series is constant, and so has no dynamics to fit.")


def too_few(num_observations: int, num_parameters: int) -> Verdict | None:
    if num_observations >= num_parameters:
        return None
    return Verdict(
        Status.NOT_IDENTIFIED,
        f"there are {num_parameters} free parameters, and fewer observations: {num_observations}. "
        f"Hold some with `fixed`, or add a log_prior.",
    )


def is_constant_count(model: Model, series: Series) -> bool:
    """Whether a series never changes, but has a probability, which unlike a density is bounded."""
    varies, counts = _variation(series)
    return bool(counts.any() and not varies.any() and not constant_channels(model, series))


def constant_channels(model: Model, series: Series) -> list[int]:
    """The continuous channels that are observed more than once, and never change."""
    expected = signature(model, series.one().inputs)
    parts = zip(
        jax.tree.leaves(expected.support), jax.tree.leaves(expected.observation), strict=True
    )
    is_whole = np.concatenate([np.full(a.size, support.whole) for support, a in parts])
    varies, counts = _variation(series)
    return np.flatnonzero(~varies & (counts > 1) & ~is_whole).tolist()


def _variation(series: Series) -> tuple[np.ndarray, np.ndarray]:
    leading = 1 + series.is_stack
    leaves = on_host(jax.tree.leaves(series.y))
    y = np.concatenate([a.reshape(np.prod(a.shape[:leading]), -1) for a in leaves], axis=1)
    return np.fmax.reduce(y) > np.fmin.reduce(y), np.sum(~np.isnan(y), axis=0)


def _names(model: Model, marked: np.ndarray | jax.Array) -> str:
    names = [name for name, mark in zip(entry_names(model), marked, strict=True) if mark]
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + more


def _or_precision() -> str:
    return "" if epsilon() < 1e-10 else ", or turn on jax_enable_x64"
