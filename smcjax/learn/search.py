"""Which way a Newton step goes, and how far."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from smcjax.core.batched import plain_if_alone
from smcjax.core.control import cond, namespace, where, while_loop
from smcjax.core.types import AnyArray, PyTree, is_concrete
from smcjax.learn.curvature import CurvatureCheck, Spectrum
from smcjax.learn.kernels import Point

LONGEST_MOVE = 2.0  # in a constrained coordinate: a factor of e² in a positive parameter
MOST_TRIALS = 31
_LONGEST_STRETCH = 16.0


def direction(check: CurvatureCheck, escape: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The `newton_step`, to which an `escape` adds a move off a saddle."""
    xp, inner = namespace(check.inner.slope), check.inner
    away = xp.where(inner.slope[0] < 0, -1, 1) / xp.sqrt(inner.stiffness[0])
    beside = xp.where(escape, away, 0) * inner.axes[:, 0]
    return newton_step(check.point, check.estimate.score, check.whole, beside)


def newton_step(
    point: Point, score: AnyArray, spectrum: Spectrum, beside: AnyArray = 0.0
) -> tuple[AnyArray, AnyArray]:
    """The step, with any move `beside` it, and the largest multiple of it that is allowed.

    Curvatures count by their size, so the step always climbs. A constrained coordinate is also
    damped in proportion to its own score (Coleman and Li), so that one that runs to its boundary
    does not shorten the step of the others.
    """
    xp, axes = namespace(spectrum.slope), spectrum.axes
    damping = xp.where(point.bounded & point.active, abs(score) / (2 * LONGEST_MOVE), 0)
    matrix = xp.diag(spectrum.stiffness) + axes.T * damping @ axes
    unit = matrix.diagonal() ** -0.5
    try:
        along = unit * xp.linalg.solve(matrix * unit * unit[:, None], unit * spectrum.slope)
    except np.linalg.LinAlgError:  # JAX gives this instead
        along = np.nan * spectrum.slope
    step = axes @ along + beside
    room = LONGEST_MOVE / xp.where(point.bounded, abs(step), 0).max()
    return step * xp.minimum(room, 1), xp.minimum(xp.maximum(room, 1), _LONGEST_STRETCH)


class Best(NamedTuple):
    """The best trial so far, and what it returned beside its rise. A length of 0 means none."""

    length: AnyArray
    rise: AnyArray
    result: PyTree


class Search(Protocol):
    """A pytree that proposes moves, and is told the objective's rise after each."""

    @property
    def goes_on(self) -> Any: ...

    @property
    def best(self) -> Best: ...

    @property
    def move(self) -> AnyArray: ...

    def after(self, rise: AnyArray, result: PyTree) -> Self: ...


AnySearch = TypeVar("AnySearch", bound=Search)
Trial = Callable[[AnyArray], tuple[AnyArray, PyTree]]


def search(trial: Trial, first: AnySearch) -> AnySearch:
    """The search at its end."""

    def attempt(state: AnySearch) -> AnySearch:
        rise, result = plain_if_alone(trial(state.move))
        xp = namespace(rise, state.best.rise)
        return state.after(xp.where(xp.isfinite(rise), rise, -xp.inf), result)

    return while_loop(lambda state: state.goes_on, attempt, first)


def search_either(
    trial: Trial, condition: Any, one: Callable[[], Any], other: Callable[[], Search], blank: PyTree
) -> tuple[Best, PyTree]:
    """The best trial of the search that the condition picks, and the first's `result` or `blank`.

    If the condition is traced, the two share one loop, so that the trial compiles once.
    """

    def by_first() -> tuple[Best, PyTree]:
        first = search(trial, one())
        return first.best, first.result

    if is_concrete(condition):
        return cond(condition, by_first, lambda: (search(trial, other()).best, blank))
    pair: Any = one(), other()
    bare = (a._replace(best=a.best._replace(result=None)) for a in pair)
    both = search(trial, _Either(condition, pair[0].best.result, *bare))
    return both.best, where(condition, both.first.result, blank)


class _Either(NamedTuple):
    """Both see every trial, and the `result` of the best is kept once."""

    is_first: Any
    result: PyTree
    first: Any
    second: Search

    @property
    def goes_on(self) -> Any:
        return where(self.is_first, self.first.goes_on, self.second.goes_on)

    @property
    def best(self) -> Best:
        return where(self.is_first, self.first.best, self.second.best)._replace(result=self.result)

    @property
    def move(self) -> AnyArray:
        return where(self.is_first, self.first.move, self.second.move)

    def after(self, rise: AnyArray, result: PyTree) -> "_Either":
        new = self._replace(
            first=self.first.after(rise, None), second=self.second.after(rise, None)
        )
        return new._replace(result=where(new.best.length != self.best.length, result, self.result))


class LineSearch(NamedTuple):
    """For the multiple of a `step` that beats `best`. A full step that rises by `enough` is taken.

    A quadratic rises by half its `slope` in a full step. Much more means doubling, and much less
    means halving, for as long as that helps.

    Attributes:
        correction: added to the rise, for each step's length.
        left: the number of trials that it may still make.
        factor: from one length to the next; 0 before the first.
    """

    best: Best
    step: AnyArray
    slope: Any
    longest: Any
    enough: Any
    left: Any
    correction: Any = 0.0
    length: Any = 1.0
    factor: Any = 0.0

    @property
    def goes_on(self) -> Any:
        return self.left > 0

    @property
    def move(self) -> AnyArray:
        return self.length * self.step

    def after(self, rise: AnyArray, result: PyTree) -> "LineSearch":
        xp, best, slope, length = namespace(self.slope), self.best, self.slope, self.length
        rise, is_first = rise + length * self.correction, xp.equal(self.factor, 0)
        accepted = is_first & (rise >= self.enough)
        improved = accepted | (rise > best.rise)
        first_factor = where(rise > 0.6 * slope, 2.0, where(accepted, 1.0, 0.5))
        factor = xp.where(is_first, first_factor, self.factor)
        is_lost = ~improved & (best.length == 0)
        following = length * where(is_lost, where(rise < -slope, 0.25, 0.5), factor)
        goes_on = (is_lost | (improved & (factor != 1))) & (following <= self.longest)
        return self._replace(
            best=where(improved, Best(length, rise, result), best),
            left=xp.where(goes_on, self.left - 1, 0),
            length=following,
            factor=factor,
        )
