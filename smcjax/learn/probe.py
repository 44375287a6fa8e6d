"""The test of a supposed maximum, by values of the objective and not by its derivatives.

Near an edge, or on a flat spot, derivatives in unconstrained coordinates vanish whether or not the
objective rises further on. So two trials first compare it with what the derivatives predict. If it
differs, each ray from the point is searched for the distance at which the objective begins to
change. No scale is assumed: that distance is bracketed. A rise there refutes the maximum.
"""

from typing import Any, NamedTuple

import numpy as np

from smcjax.core.control import namespace, where
from smcjax.core.types import AnyArray, PyTree
from smcjax.learn.curvature import CurvatureCheck
from smcjax.learn.search import Best

_TESTS = 2
_MOST_AXES = 16  # the weakest, of those of the information
_TEST_FALL = 5  # resolutions, along each axis
_NEAREST, _FARTHEST = 1e-18, 1e9
_LONGEST_STRIDE, _WHOLE_RANGE = 8, 128  # in a constrained coordinate
_MIDDLE = 4.0  # of a finite range: all but the last fiftieth at each end
_LIFT = 2.0  # beyond where a coordinate begins to matter
_BOTH_WAYS = np.array([[1], [-1]], np.int8)
_SPREAD = 8  # turns, with idle coordinates from -3.5 to 3.5


class Probed(NamedTuple):
    """What a probe without a rise has shown.

    Attributes:
        is_confirmed: both tests agreed with the derivatives.
        nearby: `(5, P)` if not, moves to where a curved valley might be entered, or zeros. One is
            the probe's `hint`, two take the weak coordinates to where they matter, and two follow
            the weakest axis.
    """

    is_confirmed: AnyArray
    nearby: AnyArray

    @staticmethod
    def blank(size: int) -> "Probed":
        return Probed(np.False_, np.zeros((5, size)))


class Rays(NamedTuple):
    """R moves, each for a distance of 1: the two tests, then L lines, then those lines backwards.

    The lines are the P axes of the information, all the weak coordinates at once, and each alone.

    Attributes:
        moves: `(R, P)`.
        is_wanted: `(R,)`.
        expected: `(R,)` the change that the derivatives predict, for the tests and the axes.
        correction: `(R,)` added to a trial by one run's draws, to agree with the mean score.
        free, bounded: `(P,)` as in `Point`.
        has_two_ends: `(P,)` likewise, but only for the weak coordinates.
        resolution: a change of fewer nats than this counts as none.
    """

    moves: AnyArray
    is_wanted: AnyArray
    expected: AnyArray
    correction: AnyArray
    free: AnyArray
    bounded: AnyArray
    has_two_ends: AnyArray
    resolution: AnyArray

    @staticmethod
    def of(check: CurvatureCheck, resolution: AnyArray, score_error: AnyArray) -> "Rays":
        (estimate, point, _, inner, edge, *_), xp = check, namespace(resolution)
        score, information, weak = estimate.score, estimate.information, check.weak
        fall, own = _TEST_FALL * resolution, information.diagonal()
        axes = (inner.axes * xp.sqrt(2 * fall / inner.stiffness)).T
        tests = axes.sum(axis=0) * _BOTH_WAYS
        # At an edge the objective is f - c exp(k d), after an inward move of d.
        inward = xp.where(edge, -score / own * xp.log1p(fall * own / score**2), 0)
        axes = _shortened(axes * (2 / _TEST_FALL) ** 0.5, point.bounded, 1)
        axes *= np.arange(len(axes))[:, None] < _MOST_AXES
        lines = xp.concatenate([axes, weak[None] & (weak.sum() > 1), np.eye(len(score)) * weak])
        lines = xp.concatenate([lines, -lines])
        if len(estimate.runs.score) > 1:  # further into an edge, rounding spoils the draws' terms
            is_outward = (lines * point.free > 0) & (point.has_two_ends | (lines < 0))
            lines = xp.where(weak & is_outward, 0, lines)
        moves = xp.concatenate([tests, lines])
        is_test = np.arange(len(moves)) < _TESTS
        quadratic = moves @ score - (moves @ information * moves).sum(axis=1) / 2
        return Rays(
            moves=xp.concatenate([tests + inward, lines]),
            is_wanted=xp.where(is_test, check.is_plain, (moves != 0).any(axis=1)),
            expected=quadratic - is_test * fall * edge.sum(),
            correction=moves @ score_error,
            free=point.free,
            bounded=point.bounded,
            has_two_ends=weak & point.has_two_ends,
            resolution=resolution,
        )


def _shortened(moves: AnyArray, bounded: AnyArray, longest: float) -> AnyArray:
    spans = abs(moves * bounded).max(axis=1, keepdims=True)
    return moves / namespace(moves).maximum(spans / longest, 1)


class Probe(NamedTuple):
    """A `Search` along each ray in turn, which ends at the top of the first that rises.

    Where a noise has vanished, so has the effect of its autocorrelation, and only at other values
    of that may the noise be worth having. So the weak coordinates are searched again, in further
    turns, with those that had no effect spread over their range.

    Attributes:
        number: turn * R + ray.
        near, far: the longest distance without a change, and the shortest with a fall.
        reach: `(R,)` each ray's shortest distance with a finite fall, or 0.
        hint: the move with the highest rise, of at least a tenth of the resolution, and that rise.
    """

    goes_on: Any
    best: Best
    rays: Rays
    number: AnyArray
    distance: AnyArray
    near: AnyArray
    far: AnyArray
    reach: AnyArray
    hint: tuple[AnyArray, AnyArray]
    is_confirmed: Any = np.False_

    @staticmethod
    def of(rays: Rays, model: PyTree) -> "Probe":
        xp, is_wanted = namespace(rays.resolution), rays.is_wanted
        zero, reach = xp.zeros(()), xp.zeros(len(is_wanted))
        none, bracket = Best(zero, zero + rays.resolution, model), (zero + 1, zero, zero + np.inf)
        hint = xp.zeros(len(rays.free)), zero + rays.resolution / 10
        return Probe(is_wanted.any(), none, rays, is_wanted.argmax(), *bracket, reach, hint)

    @property
    def move(self) -> AnyArray:
        rays, xp = self.rays, namespace(self.distance)
        turn, ray = divmod(self.number, len(rays.moves))
        spread = xp.where((turn > 0) & self._is_idle, turn - (_SPREAD + 1) / 2 - rays.free, 0)
        return spread + self.distance * rays.moves[ray]

    def after(self, rise: AnyArray, result: PyTree) -> "Probe":
        rays, distance, xp = self.rays, self.distance, namespace(self.distance)
        ray, is_test = self.number % len(rays.moves), self.number < _TESTS
        rise += rays.correction[ray] * xp.minimum(distance, 2)
        improves, falls = rise > self.best.rise, rise < -rays.resolution
        agrees = is_test & (abs(xp.log2(rise / rays.expected[ray])) < 1) & ~improves

        near, far = xp.where(falls, self.near, distance), xp.where(falls, distance, self.far)
        span = abs(rays.moves[ray] * rays.bounded).max()
        higher = distance + xp.minimum(distance, 1 / span)
        farther = xp.minimum(2 * near**2, near + _LONGEST_STRIDE / span)
        between = xp.where(near == 0, far**2 / 2, xp.sqrt(near * far))
        following = xp.where(improves, higher, xp.where(xp.isinf(far), farther, between))
        is_lost = (following < _NEAREST) | (following > _FARTHEST) | (near * span > _WHOLE_RANGE)
        is_bracketed = (far <= 2 * near) & ((far - near) * span <= 1)
        is_past_top = (self.best.length > 0) & ~improves
        stays = ~is_lost & ~is_past_top & (improves | ~(is_test | is_bracketed))

        is_reach = (np.arange(len(rays.moves)) == self.number) & falls & xp.isfinite(rise)
        new = self._replace(
            best=where(improves, Best(distance, rise, result), self.best),
            reach=xp.where(is_reach, distance, self.reach),
            hint=where(rise > self.hint[1], (self.move, rise), self.hint),
            is_confirmed=agrees & (ray == _TESTS - 1),
        )
        later = new._next_number(skips_tests=~agrees)
        is_open = (new.best.length == 0) & ~new.is_confirmed
        return new._replace(
            goes_on=stays | (is_open & (later < (1 + _SPREAD) * len(rays.moves))),
            number=xp.where(stays, self.number, later),
            distance=xp.where(stays, following, 1.0),
            near=xp.where(stays, near, 0.0),
            far=xp.where(stays, far, np.inf),
        )

    @property
    def result(self) -> Probed:
        rays, xp, reach = self.rays, namespace(self.distance), self._coordinate_reach
        reach = xp.where(reach == 0, reach[::-1], reach)
        lifts = reach + _LIFT * xp.sign(reach)
        passes_middle = rays.has_two_ends & ((lifts == 0) | (abs(lifts) > abs(rays.free)))
        up, down = xp.where(passes_middle, -rays.free, lifts)

        # Off a curved valley, the fall comes early and grows as the fourth power, here to 1 nat.
        weakest = np.array([_TESTS, _TESTS + 2 * len(rays.free) + 1])
        distances, expected = self.reach[weakest], rays.expected[weakest]
        distances *= (abs(expected) * distances**2 < rays.resolution / 4) * rays.resolution**-0.25
        valley = _shortened(distances[:, None] * rays.moves[weakest], rays.bounded, _LIFT)
        nearby = xp.concatenate([xp.stack([self.hint[0], up, down * (down != up).any()]), valley])
        return Probed(self.is_confirmed, xp.where(self.is_confirmed, 0, nearby))

    @property
    def _coordinate_reach(self) -> AnyArray:
        """`(2, P)` as moves, up and down. In a finite range, only towards its middle."""
        rays = self.rays
        moves = self.reach[_TESTS:].reshape(2, -1)[:, -len(rays.free) :] * _BOTH_WAYS
        return moves * ~(rays.has_two_ends & (moves * rays.free > 0))

    @property
    def _is_idle(self) -> AnyArray:
        """`(P,)` where a move across the middle of a finite range has changed nothing."""
        reach = abs(self._coordinate_reach)
        is_felt = (reach > 0) & (reach < abs(self.rays.free) + _MIDDLE)
        return self.rays.has_two_ends & ~is_felt.any(axis=0)

    def _next_number(self, skips_tests: AnyArray) -> AnyArray:
        """The next that is to be searched, or the end of the last turn."""
        is_wanted, is_idle, xp = self.rays.is_wanted, self._is_idle, namespace(self.distance)
        is_felt, others = self._coordinate_reach != 0, np.zeros(len(is_idle) + 1, bool)
        up, down = ~is_idle & is_idle.any() & (is_felt | ~is_felt[::-1])  # not into a known void
        is_again = xp.concatenate([np.zeros(_TESTS, bool), others, up, others, down])
        numbers = np.arange((1 + _SPREAD) * len(is_wanted)).reshape(-1, len(is_wanted))
        is_later = numbers > xp.maximum(self.number, skips_tests)
        is_due = is_later & is_wanted & (is_again | (numbers < len(is_wanted)))
        return xp.where(is_due, numbers, numbers.size).min()
