"""What becomes of the likelihood far along one coordinate, where the surface finds it level."""

from typing import NamedTuple

import numpy as np

from smcjax.core.control import namespace
from smcjax.core.types import AnyArray
from smcjax.learn.iterated.surface import Sample

_RUNGS = (0.75, 1.5, 3.0, 5.0, 8.0, 16.0)  # in units of the coordinate's limit, on each side
_OUTER = slice(2, 5)  # a model may not survive the last
NUM_RUNGS = 2 * len(_RUNGS)
RUNG_VARIANCE, ROUGH_VARIANCE = 0.01, 0.25  # for a verdict, and to look for a higher place


def rungs() -> np.ndarray:
    return np.outer([1, -1], _RUNGS).ravel()


class Ladder(NamedTuple):
    """
    Attributes:
        move, rise: to a better place on it, or 0, and the nats that this adds.
        is_higher: whether the climb must go on from there.
        is_flat, is_edge: whether the likelihood stays level on both sides, or on one.
    """

    move: AnyArray
    rise: AnyArray
    is_higher: AnyArray
    is_flat: AnyArray
    is_edge: AnyArray

    @staticmethod
    def of(
        sample: Sample, value: AnyArray, error: AnyArray, usual: AnyArray, tolerance: float
    ) -> "Ladder":
        """`value`, `error` and the `usual` variance of one filter are those at the middle."""
        xp, places = namespace(sample, value), rungs()
        noise = sample.noise(sample.values > value - 3 - usual / 2)
        bias = xp.minimum(noise, xp.maximum(1.5 * usual, 2)) / 2  # of a logarithm
        rises = xp.where(sample.is_known, sample.values + bias - value, -np.inf)
        variances = xp.where(sample.is_known, sample.errors(noise, sample.missed), 0)
        margins = 3 * xp.sqrt(variances + error**2)
        best = xp.argmax(rises - margins)
        is_higher = (rises - margins)[best] > tolerance / 2

        outer, spreads = (a.reshape(2, -1)[:, _OUTER] for a in (rises, variances))
        levels = outer.mean(axis=1)
        errors = xp.sqrt(spreads.mean(axis=1) / spreads.shape[1] + error**2)
        is_open = levels > -tolerance - 3 * xp.minimum(errors, tolerance)
        # `boundary` and `converged` promise more, so they need a fall beyond the errors.
        is_flat = (levels > -tolerance - 3 * errors).all() & (rises > -2).all()
        side = xp.argmax(xp.where(is_open, rises.reshape(2, -1)[:, -1].clip(-9, 0), -10) + levels)
        is_edge = is_open.any() & ~is_flat
        goes_out = is_edge & (levels[side] > 0)
        out = xp.where(goes_out, (1 - 2 * side) * _RUNGS[3], 0)
        return Ladder(
            move=xp.where(is_higher, xp.asarray(places)[best], out),
            rise=xp.where(is_higher, rises[best], xp.where(goes_out, levels[side], 0)),
            is_higher=is_higher,
            is_flat=is_flat & ~is_higher,
            is_edge=is_edge & ~is_higher,
        )
