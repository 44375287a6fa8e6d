"""For many parameters: BFGS steps on the score, and Newton's only at the end.

A Hessian costs as much as P scores. So the climb uses an estimate B of its inverse, which each move
s and fall y of the score update:

    B ← (I - s yᵀ / sᵀy) B (I - y sᵀ / sᵀy) + s sᵀ / sᵀy

Newton's method then needs one true Hessian, as a rule, for the verdict and the standard errors. On
the host that comes from `differences` of the score, unless they fail their test.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from smcjax.core.control import cond, namespace
from smcjax.core.model import Model
from smcjax.core.types import AnyArray, epsilon, is_concrete
from smcjax.learn import differences, kernels, newton
from smcjax.learn.kernels import Measurement, Point, Scores
from smcjax.learn.objective import Objective, Optimizer, Outcome, Report
from smcjax.learn.search import LONGEST_MOVE, Best, LineSearch, search

_TOLERANCE = 1e-4  # nats: an estimate is then within 0.015 standard errors of the maximum
_FIRST_MOVE = 0.1
_MOST_TRIALS, _MOST_IDLE = 12, 10
_NEAR, _MOST_UNCHECKED = 0.1, 12  # the nats within which so many steps may share one draw


class Climb(NamedTuple):
    """
    Attributes:
        inverse: `(P, P)` B, which is 0 until a move has shown a curvature.
        move, score: the last move, and the score before it.
        best, idle: the highest objective so far, and the number of moves since.
    """

    goes_on: AnyArray
    inverse: AnyArray
    move: AnyArray
    score: AnyArray
    best: AnyArray
    idle: AnyArray

    @staticmethod
    def start(size: int) -> "Climb":
        zeros, lowest = np.zeros(size), np.float64(-np.inf)
        return Climb(np.True_, np.diag(zeros), zeros, zeros, lowest, np.int64(0))

    def advance(
        self, model: Model, now: Measurement, scores: Scores | None = None
    ) -> tuple[Model, "Climb"]:
        """It ends near the maximum, and wherever it is in trouble."""
        point, score, xp = now.point, now.run.score, namespace(now.run.score)
        value = now.run.log_likelihoods.sum() + now.log_prior
        inverse = _updated(self.inverse, self.move, self.score - score)
        step = xp.where(inverse.any(), inverse @ score, _FIRST_MOVE * score / abs(score).max())
        is_far = ~inverse.any() | _is_far(score, step)
        step /= xp.maximum(abs(step * point.bounded).max() / LONGEST_MOVE, 1)
        idle = xp.where(value > self.best, 0, self.idle + 1)
        moves = is_far & (idle < _MOST_IDLE) & xp.isfinite(step).all()
        passed = 0 * step
        if scores is not None and moves and inverse.any():
            inverse, passed, score, step = _by_scores_alone(point, scores, inverse, score, step)
        none, slope = Best(xp.zeros(()), xp.zeros(()), model), now.run.score @ step
        enough, trials = slope / 100 - 4 * epsilon() * abs(value), xp.where(moves, _MOST_TRIALS, 0)
        found = search(now.trial, LineSearch(none, step, slope, 1.0, enough, trials)).best
        best, goes_on = xp.maximum(value, self.best), xp.greater(found.length, 0)
        return found.result, Climb(
            goes_on, inverse, found.length * step - passed, score, best, idle
        )


def _is_far(score: AnyArray, step: AnyArray) -> AnyArray:
    return score @ step / 2 > _TOLERANCE / 100  # B is mostly too small


def _by_scores_alone(
    point: Point, scores: Scores, inverse: AnyArray, score: AnyArray, step: AnyArray
) -> tuple[AnyArray, ...]:
    """Near the maximum, several steps make one move, and only their total is tried.

    Returns:
        B, the move to the last score, that score, and the total.
    """
    passed = 0 * step
    for _ in range(_MOST_UNCHECKED):
        is_near = score @ step < _NEAR and abs((passed + step) * point.bounded).max() < _NEAR
        if not (is_near and _is_far(score, step)):
            break
        (later,) = scores((point.free + passed + step)[None].astype(point.free.dtype))
        if not abs(later @ step) < 2 * score @ step:  # far past the top, or NaN
            break
        inverse = _updated(inverse, step, score - later)
        passed, score, step = passed + step, later, inverse @ later
    return inverse, passed, score, passed + step


def _updated(inverse: AnyArray, move: AnyArray, fall: AnyArray) -> AnyArray:
    """B is first scaled up if it is too small along this move (Al-Baali), as it is at the start."""
    xp, curvature = namespace(move), move @ fall
    scaled = xp.where(inverse.any(), inverse, np.eye(len(move)) * curvature / (fall @ fall))
    scaled *= xp.maximum(curvature / (fall @ scaled @ fall), 1)
    cross = xp.outer(scaled @ fall, move) / curvature
    own = (1 + fall @ scaled @ fall / curvature) * xp.outer(move, move) / curvature
    return xp.where(curvature > 0, scaled - cross - cross.T + own, inverse)


class Memory(NamedTuple):
    climb: Climb
    newton: newton.Memory

    @property
    def shortage(self) -> AnyArray:
        return self.newton.shortage


@dataclasses.dataclass(frozen=True)
class BFGSThenNewton(Optimizer):
    """For a deterministic engine."""

    max_iterations: ClassVar[int] = 5000

    def covariance(self, memory: Memory) -> Any:
        return memory.newton.covariance

    def probed(self, memory: Memory) -> Any:
        return memory.newton.probed

    def is_starting(self, memory: Memory) -> AnyArray:
        return memory.climb.goes_on

    def in_stage(self, memory: Memory, is_starting: bool) -> Memory:
        return memory._replace(climb=memory.climb._replace(goes_on=np.bool_(is_starting)))

    def init(self, objective: Objective, model: Model) -> Memory:
        climb = Climb.start(objective.num_coordinates(model))
        return Memory(climb, newton.Newton().init(objective, model))

    def call_programs(self, objective: Objective, model: Model, key: Array | None) -> None:
        if objective.basis is None:
            kernels.call_score_programs(objective, model)
        else:
            kernels.call_programs(objective, model, key)

    def step(
        self, objective: Objective, model: Model, memory: Memory, key: Array | None
    ) -> tuple[Model, Memory, Report]:
        now, scores, climb = measure_cheaply(objective, model, memory.climb)

        def by_newton() -> tuple[Model, Memory, Report]:
            new, later, report = newton.Newton(_TOLERANCE).advance(model, memory.newton, now)
            return new, Memory(climb, later), report

        return cond(climb.goes_on, lambda: climbed(model, memory, now, scores), by_newton)


def climbed(
    model: Model, memory: Memory, now: Measurement, scores: Scores | None
) -> tuple[Model, Memory, Report]:
    new, climb = memory.climb.advance(model, now, scores)
    report = Report(now.run.log_likelihoods.sum(), np.asarray(Outcome.RUNNING))
    return new, Memory(climb, memory.newton), report


def measure_cheaply(
    objective: Objective, model: Model, climb: Climb
) -> tuple[Measurement, Scores | None, Climb]:
    """By the score's own program where that will do. Once differences have failed, B is 0."""
    is_on_host = is_concrete((objective, model, climb)) and objective.basis is None
    if is_on_host and (climb.goes_on or climb.inverse.any()):
        now, scores = kernels.measure_score(objective, model)
        is_undefined = not np.isfinite(now.run.log_likelihoods).all()
        if is_undefined or (climb.goes_on and np.isfinite(now.run.score).all()):
            return now, scores, climb
        if not climb.goes_on:
            found = differences.information(now, scores, np.asarray(climb.inverse, float))
            if found is not None:
                return now._replace(run=now.run._replace(information=found)), None, climb
            climb = climb._replace(inverse=np.zeros(climb.inverse.shape))
    return kernels.measure(objective, model, None, with_hessian=~climb.goes_on), None, climb
