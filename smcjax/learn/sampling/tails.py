"""What lies far from a mode, where no sample reaches: other modes, and tails that do not fall.

The density is followed along each coordinate, alone and with the others following as the curvature
says, at distances that grow geometrically. The mode is also mirrored in each unbounded coordinate.
"""

from typing import NamedTuple

import numpy as np

from smcjax.core.types import epsilon
from smcjax.learn.sampling.target import Mode, Target

_SHARES = 2.0 ** np.arange(-19, 0.1, 0.5)  # of the way to a ray's end
_FARTHEST, _FARTHEST_LOG = 2.0**20, 32.0  # in standard deviations, and in a constrained coordinate
NEGLIGIBLE = 12.0  # nats
_LEVEL, _LEVEL_IN_NOISE = 0.01, 0.3
_RISE, _RISE_IN_NOISE, _DEEPEST_IN_NOISE = 0.1, 3.0, 50.0


class Tails(NamedTuple):
    """
    Attributes:
        endless: the coordinates along which the density does not fall fast enough to be integrated.
        peaks: points from which another mode may be reached, highest first.
    """

    endless: np.ndarray
    peaks: np.ndarray

    @staticmethod
    def of(target: Target, mode: Mode) -> "Tails":
        centre, std = mode.centre, np.sqrt(mode.covariance.diagonal())
        rays = np.vstack([np.diag(std), mode.covariance / std[:, None]])
        rays = np.vstack([rays, -rays])
        # The ends of a finite range can be approached only as far as the precision allows.
        limits = np.where(target.has_two_ends, -0.7 * np.log(epsilon()), _FARTHEST_LOG)
        spans = abs(rays * target.bounded / limits).max(axis=1)
        distances = _SHARES / np.maximum(spans, 1 / _FARTHEST)[:, None]
        is_wanted = (distances >= 2) | (_SHARES >= 0.5)
        points = centre + distances[..., None] * rays[:, None]
        flips = np.vstack([np.eye(len(std)), np.ones(len(std))]) * ~target.bounded
        mirrored = (centre * (1 - 2 * flips))[(abs(flips * centre) > 2 * std).any(axis=1)]

        values = target.evaluate(np.vstack([centre, mirrored, points[is_wanted]]), True)
        is_random = target.objective.method.is_random
        # A grid's likelihood rises without end where it is too coarse. Particles are only too low.
        found = np.where(values.is_off & (not is_random), np.nan, values.heights)
        (top,), images, along = np.split(found, [1, 1 + len(mirrored)])
        heights = np.full(is_wanted.shape, np.nan)
        heights[is_wanted] = along
        level = _LEVEL_IN_NOISE if is_random else _LEVEL + 100 * epsilon() * abs(top)
        endless = [_is_endless(a - top, level, b > 0) for a, b in zip(heights, spans, strict=True)]

        lowest = np.fmin.accumulate(np.where(is_wanted, heights, top), axis=1)
        # Far below the mode, particles are so noisy that any ray seems to rise.
        least = np.maximum(lowest + _RISE_IN_NOISE, top - _DEEPEST_IN_NOISE)
        rises = np.where(heights > (least if is_random else lowest + _RISE), heights, -np.inf)
        peaks = np.vstack([mirrored, points[np.arange(len(rays)), rises.argmax(axis=1)]])
        merits = np.append(np.where(images > top - NEGLIGIBLE, images, -np.inf), rises.max(axis=1))
        order = np.argsort(-merits)[: np.sum(merits > -np.inf)]
        return Tails(np.unique(np.flatnonzero(endless) % len(std)), peaks[order])


def _is_endless(heights: np.ndarray, level: float, is_constrained: bool) -> bool:
    """Whether the last doubling of the distance leaves the density level, or less than halves it.

    A constrained coordinate is a logarithm. So a slow fall there, as under a vague but proper
    prior, is an exponential one, and counts only where the density is not negligible.
    """
    known = np.flatnonzero(np.isfinite(heights[:-2]) & ~np.isnan(heights[2:]))
    if not len(known) or np.isneginf(heights[known[-1] :]).any():
        return False
    before, last = heights[known[-1]], heights[known[-1] + 2]
    matters = not is_constrained or last > -NEGLIGIBLE
    return last > 0 or -level < before - last < level + matters * np.log(2)
