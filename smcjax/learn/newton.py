"""Newton's method for exact and for noisy derivatives.

Each step makes one run of the engine at the current model, and then does one of three things:

- moves, if the remaining gain g' H⁻¹ g / 2 is more than the tolerance and than noise explains;
- stays, to average in another run, if the Monte Carlo errors are still too large;
- stops, with an outcome, unless a `Probe` of the objective around it finds a rise.

A deterministic engine has no noise, so it never stays. Only `kernels` touches the data. The rest
is NumPy on the host, and the same code is traced when a step is compiled whole.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from smcjax.core.control import cond, namespace, where
from smcjax.core.model import Model
from smcjax.core.types import AnyArray, epsilon
from smcjax.learn import kernels
from smcjax.learn.covariance import CovarianceEstimate
from smcjax.learn.curvature import CurvatureCheck, CurvatureHistory, ScoreEstimate
from smcjax.learn.kernels import Measurement, Run
from smcjax.learn.objective import Objective, Optimizer, Outcome, Report
from smcjax.learn.probe import Probe, Probed, Rays
from smcjax.learn.search import MOST_TRIALS, Best, LineSearch, direction, search_either

FEWEST_RUNS, MOST_RUNS = 4, 32
_MOST_SETBACKS, _MOST_IDLE = 4, 20
_HIDDEN_GAIN = 0.02

# What a random engine aims for, and what it accepts when its sample size can rise no further.
_LOG_LIKELIHOOD_ERROR, _WORST_RUN_VARIANCE = 0.08, 4.0
_CURVATURE_ERROR = 0.06

RESOLUTION, _RESOLUTION_IN_NOISE = 1e-3, 0.02  # nats: the least rise that refutes a maximum


class Memory(NamedTuple):
    """
    Attributes:
        runs: the first `count` rows are the runs at the current model.
        previous: the model before the last move, and its objective.
        shortage: how many times more runs than it may make would meet the aims.
        patience: the fewest runs before a move. It grows when moves do not pay.
        setbacks: how many more moves have failed lately than succeeded.
        best, idle: the highest objective so far, and the number of moves since.
    """

    runs: Run
    count: AnyArray  # type: ignore[assignment]
    covariance: CovarianceEstimate
    previous: tuple[Any, Any]
    shortage: AnyArray
    patience: AnyArray
    history: CurvatureHistory
    setbacks: AnyArray
    best: AnyArray
    idle: AnyArray
    probed: Probed

    @staticmethod
    def start(model: Any, is_random: bool, num_series: int, size: int, entries: int) -> "Memory":
        zero, lowest = np.int64(0), np.float64(-np.inf)
        shapes = (num_series,), (size,), (size, size), (size, size), (), ()
        runs: Any = (np.zeros((MOST_RUNS if is_random else 1, *shape)) for shape in shapes)
        return Memory(
            runs=Run(*runs),
            count=zero,
            covariance=CovarianceEstimate.blank(entries, size),
            previous=(model, lowest),
            shortage=np.float64(0),
            patience=zero + 1,
            history=CurvatureHistory.empty(np.zeros(size)),
            setbacks=zero,
            best=lowest,
            idle=zero,
            probed=Probed.blank(size),
        )


class Position(NamedTuple):
    """Whether the maximum is still far; whether that is known; whether the errors are adequate."""

    is_far: AnyArray
    is_known: AnyArray
    is_adequate: AnyArray


class Decision(NamedTuple):
    """What follows from a position. A joint fit decides by this too."""

    wants_to_move: AnyArray
    escapes: AnyArray
    probes: AnyArray
    outcome: AnyArray
    history: CurvatureHistory

    @staticmethod
    def of(check: CurvatureCheck, here: Position, past: CurvatureHistory) -> "Decision":
        has_arrived = here.is_known & ~here.is_far
        revisits = has_arrived & here.is_adequate & check.wants_revisit
        outcome = where(here.is_adequate, check.outcome, Outcome.NOISY)
        history = where(revisits, check.history, past._replace(own=check.history.own))
        is_too_far_to_compare = here.is_far & (check.whole.remaining_gain > 1)
        # Before more runs and particles are spent on an edge that may be false.
        is_early = (check.estimate.count == FEWEST_RUNS) & check.weak.any()
        return Decision(
            wants_to_move=here.is_far | revisits,
            escapes=revisits & check.is_saddle,
            probes=~here.is_far & ~revisits & (here.is_known | is_early),
            outcome=where(has_arrived & ~revisits, outcome, Outcome.RUNNING),
            history=where(is_too_far_to_compare, CurvatureHistory.empty(history.own), history),
        )

    def after(self, found: Best) -> "Decision":
        """A probe that finds a rise takes the outcome back, and the fit goes on from there."""
        is_refuted = self.probes & (found.length > 0)
        return self._replace(
            wants_to_move=self.wants_to_move | is_refuted,
            outcome=where(is_refuted, Outcome.RUNNING, self.outcome),
            history=where(is_refuted, CurvatureHistory.empty(self.history.own), self.history),
        )


@dataclasses.dataclass(frozen=True)
class Newton(Optimizer):
    """Safeguarded Newton steps, which stop on the estimated remaining gain.

    Args:
        tolerance: the remaining gain, in nats, that counts as the maximum. The default is 0.01
            with particles, and otherwise 1e-9 in float64 and 1e-5 in float32.
    """

    tolerance: float | None = None

    max_iterations: ClassVar[int] = 1000
    takes_batches: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.tolerance is not None and not self.tolerance > 0:
            raise ValueError(f"tolerance is {self.tolerance}. Give a positive number of nats.")

    def covariance(self, memory: Memory) -> CovarianceEstimate:
        return memory.covariance

    def probed(self, memory: Memory) -> Probed:
        return memory.probed

    def init(self, objective: Objective, model: Model) -> Memory:
        series, sizes = objective.series, objective.sizes(model)
        num_series = series.total_steps // series.num_steps
        return Memory.start(model, objective.method.is_random, num_series, *sizes)

    def call_programs(self, objective: Objective, model: Model, key: Array | None) -> None:
        kernels.call_programs(objective, model, key)

    def step(
        self, objective: Objective, model: Model, memory: Memory, key: Array | None
    ) -> tuple[Model, Memory, Report]:
        return self.advance(model, memory, kernels.measure(objective, model, key))

    def advance(self, model: Any, memory: Memory, now: Measurement) -> tuple[Any, Memory, Report]:
        """All the control of a step, given its run."""
        xp, run, is_random = namespace(now.run.score), now.run, len(memory.runs.score) > 1
        is_finite = xp.isfinite(xp.concatenate([a.ravel() for a in run])).all()
        runs = _with_row(memory.runs, memory.count, run, is_finite)
        estimate = ScoreEstimate.of(runs, memory.count + 1)
        log_likelihood = where(is_finite, estimate.log_likelihood, run.log_likelihoods.sum())
        value = log_likelihood + now.log_prior
        rounding = 4 * epsilon() * abs(value)

        check = CurvatureCheck.of(estimate, now.point, memory.history)
        if is_random:
            here, memory = _locate_in_noise(check, memory, value, self.tolerance or 0.01)
        else:
            here = _locate(check, memory, self.tolerance)
        here = here._replace(is_far=here.is_far & ~check.is_blind)
        here = Position(*(is_finite & fact for fact in here))
        decision = Decision.of(check, here, memory.history)
        decision = decision._replace(probes=decision.probes & is_finite)
        unsure = _RESOLUTION_IN_NOISE + check.inner.remaining_gain if is_random else RESOLUTION
        resolution = xp.maximum(unsure, 2 * rounding)
        score_error = estimate.score - run.score
        found, probed = search_either(
            now.trial,
            decision.probes,
            lambda: Probe.of(Rays.of(check, resolution, score_error), model),
            lambda: _line_search(model, check, decision, memory.setbacks, rounding, score_error),
            Probed.blank(len(run.score)),
        )
        decision = decision.after(found)

        should_show = check.whole.remaining_gain > 5 * rounding  # below, trust the derivatives
        is_futile = (found.rise <= rounding) & should_show & (not is_random)
        is_stuck = here.is_far & ((found.length == 0) | is_futile)
        is_progress = decision.wants_to_move & ~decision.probes
        setbacks = memory.setbacks + where(~is_finite | is_stuck, 1, -1 * is_progress)
        idle = xp.where(value > memory.best, 0, memory.idle + here.is_far)
        has_no_way_back = ~is_finite & xp.isinf(memory.previous[1])
        gives_up = (setbacks > _MOST_SETBACKS) | (idle > _MOST_IDLE) | has_no_way_back
        moves = decision.wants_to_move & ~gives_up
        failure = where(is_finite, Outcome.STALLED, Outcome.FAILED)
        outcome = xp.asarray(where(gives_up, failure, decision.outcome))
        ends = is_finite & (outcome != Outcome.RUNNING)
        new = memory._replace(
            runs=runs,
            count=xp.where(moves | ~is_finite, 0, estimate.count),
            covariance=cond(ends, lambda: CovarianceEstimate.of(check), lambda: memory.covariance),
            previous=where(moves, (model, value), memory.previous),
            shortage=xp.where(is_finite & ~(moves & decision.probes), memory.shortage, 0),
            history=where(moves, decision.history, memory.history),
            setbacks=xp.maximum(setbacks, 0),
            best=where(moves, xp.maximum(value, memory.best), memory.best),
            idle=xp.where(moves & decision.probes, 0, idle),
            probed=probed,
        )
        model = where(is_finite, where(moves, found.result, model), memory.previous[0])
        return model, new, Report(log_likelihood, outcome)


def _with_row(runs: Run, index: AnyArray, run: Run, is_finite: AnyArray) -> Run:
    """The runs with this one written in. One that is not finite is written as zeros."""
    run = where(is_finite, run, Run(*(np.zeros(a.shape) for a in run)))
    if len(runs.score) == 1:
        return Run(*(a[None] for a in run))
    xp, is_new = namespace(run.score), np.arange(len(runs.score)) == index
    return Run(*(xp.where(is_new, a.T[..., None], b.T).T for a, b in zip(run, runs, strict=True)))


def default_tolerance() -> float:
    """For a deterministic engine."""
    return 1e-9 if epsilon() < 1e-10 else 1e-5


def _locate(check: CurvatureCheck, memory: Memory, aim: float | None) -> Position:
    """Rounding can hide a small gain from every step. Then the probe has the last word."""
    gain = check.whole.remaining_gain
    is_near = gain < (aim or default_tolerance())
    is_near |= ((memory.setbacks > 1) | (memory.idle > 2)) & (gain < _HIDDEN_GAIN)
    return Position(~is_near, np.True_, np.True_)


def _locate_in_noise(
    check: CurvatureCheck, memory: Memory, value: AnyArray, aim: float
) -> tuple[Position, Memory]:
    """A noisy likelihood also biases the score, so its error is held down too.

    A few runs give a rough variance, so both stopping and asking for more take a margin.
    """
    xp, whole = namespace(value), check.whole
    count, variances = check.estimate.count, check.estimate.log_likelihood_variances
    shortfalls = [
        2 * whole.noise / aim,
        variances.sum() / _LOG_LIKELIHOOD_ERROR**2,
        (check.inner.relative_error / _CURVATURE_ERROR) ** 2,
    ]
    excess = xp.array(shortfalls).max()
    unpaid = (count == 1) & (value < memory.previous[1])
    patience = xp.minimum(memory.patience + unpaid, FEWEST_RUNS)
    here = Position(
        is_far=(whole.remaining_gain > xp.maximum(aim / 4, 3 * whole.noise)) & (count >= patience),
        is_known=(count == MOST_RUNS) | ((count >= FEWEST_RUNS) & (excess * (1 + 6 / count) <= 1)),
        is_adequate=check.is_adequate(aim) & (count * variances.max() < _WORST_RUN_VARIANCE),
    )
    shortage = excess * count / MOST_RUNS / (1 + (12 / count) ** 2)
    shortage = xp.where(count < FEWEST_RUNS, 0, shortage)
    return here, memory._replace(patience=patience, shortage=shortage)


def _line_search(
    model: Any,
    check: CurvatureCheck,
    decision: Decision,
    setbacks: AnyArray,
    rounding: AnyArray,
    score_error: AnyArray,
) -> LineSearch:
    """This run's draws judge the move, corrected to agree with the mean score of all the runs."""
    xp, estimate = namespace(rounding), check.estimate
    step, longest = direction(check, decision.escapes)
    step *= 0.25 ** xp.asarray(setbacks, float)
    slope = estimate.score @ step
    is_averaged = (estimate.count > 1) & (check.whole.remaining_gain < 2)  # so better than a trial
    return LineSearch(
        Best(xp.zeros(()), xp.zeros(()), model),
        step,
        slope,
        longest=xp.where(is_averaged | (slope < 10 * rounding), 1, longest),
        enough=xp.where(is_averaged, -3, slope / 4 - rounding),
        left=xp.where(decision.wants_to_move, MOST_TRIALS, 0),
        correction=score_error @ step,
    )
