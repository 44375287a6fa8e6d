"""Trust-region steps on the estimated surface, and when its top is known well enough.

The design's axes follow the curvature, so that points lie `scale` standard errors out. The scale
balances noise against what a quadratic leaves out. An axis grows no further than the `limits` of
its coordinates, and one along which the likelihood hardly bends even there is weak.
"""

from typing import NamedTuple

import numpy as np

from smcjax.core.control import namespace
from smcjax.core.types import AnyArray
from smcjax.learn.iterated.surface import Surface

_RADII = 0.3, 0.7, 1.0, 1.3  # several, so that a slope is told from a cubic term
_WEAK = 0.25  # the curvature in units of the limits: a standard error of twice the limit
_CURVATURE_ERROR = 0.14  # relative: half of it is a standard error's own error
_MISFIT = 1.0  # the remainder's variance over the noise's, at which the scale rests
_SCALES = 0.1, 1.3


class Design(NamedTuple):
    """Where to evaluate: at `centre` + `axes` z, for z of about unit variance."""

    centre: AnyArray
    axes: AnyArray
    scale: AnyArray

    def points(self, draws: AnyArray) -> AnyArray:
        """`(2B, P)` opposite pairs, in the directions of `(B, P)` normal draws."""
        lengths = np.resize(_RADII, len(draws)) / (draws**2).mean(axis=1) ** 0.5
        moves = lengths[:, None] * draws @ self.axes.T
        return self.centre + namespace(moves).concatenate([moves, -moves])

    def within(self, limits: AnyArray) -> "Design":
        xp, units = namespace(self, limits), (self.scale * limits)[:, None]
        vectors, lengths, _ = xp.linalg.svd(self.axes / units)
        return self._replace(axes=units * vectors * xp.minimum(lengths, 1))


class Top(NamedTuple):
    """What a surface says of the maximum.

    Attributes:
        design: the next one, which is centred on the step's end.
        value, error: the objective there, and its standard error.
        gain: the nats that the step adds.
        loss: the nats that the error of its end is expected to cost.
        shortfall: how many times more evaluations a verdict needs.
        is_settled: whether more evaluations are all that it needs.
        inverse, slope_covariance: `(P, P)` of the information, and the score's error.
        weakness: `(P,)` the least share of each variance that is due to weak directions.
        alone: `(P,)` whether a coordinate is a weak direction by itself.
        is_ridge: whether there are other weak directions.
    """

    design: Design
    value: AnyArray
    error: AnyArray
    gain: AnyArray
    loss: AnyArray
    shortfall: AnyArray
    is_settled: AnyArray
    inverse: AnyArray
    slope_covariance: AnyArray
    weakness: AnyArray
    alone: AnyArray
    is_ridge: AnyArray

    @property
    def along_ridge(self) -> AnyArray:
        """`(P,)` the coordinates that move in a weak direction together with others."""
        return (self.weakness > 0.7 * self.weakness.max()) & (self.weakness > 0.5) & ~self.alone

    @staticmethod
    def of(
        surface: Surface, design: Design, limits: AnyArray, tolerance: float, is_late: AnyArray
    ) -> "Top":
        """A ridge that bends keeps the design short of its limits. So a direction is weak, too, if
        it `is_late` and its curvature is still lost in an error that is otherwise small."""
        xp, (centre, axes, scale) = namespace(surface, design), design
        curvature, vectors = xp.linalg.eigh(surface.curvature)
        axes, errors = axes @ vectors, surface.curvature_errors(vectors.T)
        slope, doubt = surface.slope @ vectors, vectors.T @ surface.slope_covariance @ vectors
        relative = axes / limits[:, None]
        reach = (relative**2).sum(axis=0)
        is_lost = is_late & (curvature < 2 * errors) & (errors < curvature.max() / 2)
        least = xp.maximum(_WEAK * reach, xp.where(is_lost, 2 * errors, 0))
        is_weak, firm = curvature < least, xp.maximum(curvature, least)

        # The step. It does not follow noise along a weak direction.
        safe = xp.maximum(firm, xp.minimum(2 * errors, scale**2))
        is_noise = is_weak & (slope**2 < 4 * doubt.diagonal())
        step = xp.where(is_noise, 0, slope / safe)
        gain = slope @ step / 2

        # The loss is a sum of squared normals, with this mean and standard deviation. The mean
        # counts twice, since a real remainder is not the same in all directions.
        scaled = doubt / xp.sqrt(safe * safe[:, None])
        loss, scatter = scaled.trace() / 2, xp.sqrt((scaled**2).sum() / 2)
        step *= xp.minimum(1, 1.5 / xp.maximum((step**2).mean() ** 0.5, 1e-9))
        step *= xp.where(surface.is_too_wide | (loss > 1), gain > 4 * loss, True)
        value, error = surface.at(vectors @ step)
        roughness = (~is_lost * errors / xp.maximum(curvature, 3 * _WEAK * reach)).max()
        roughness /= 1 + is_lost.any()  # for a ridge, which it is costly to measure better
        shortfall = xp.maximum(
            (2 * loss + 3 * scatter) / tolerance, (roughness / _CURVATURE_ERROR) ** 2
        )

        # The next design, which heeds only what is beyond the errors.
        wanted = scale * xp.clip((_MISFIT / surface.misfit) ** (1 / 12), 0.7, 1.15)
        wanted = xp.clip(wanted, *_SCALES)
        known = xp.clip(scale**2, curvature - 1.5 * errors, curvature + 1.5 * errors)
        may_bend = (surface.misfit > 2 * _MISFIT) & (curvature < 2 * errors)
        known = xp.where(may_bend, xp.maximum(known, scale**2), known)
        growth = wanted / xp.sqrt(xp.clip(known, scale**2 / 16, 4 * scale**2))
        growth = xp.where(surface.is_too_wide, xp.minimum(growth, 0.5), growth)
        new = Design(centre + axes @ step, axes * growth, wanted).within(limits)
        change = xp.linalg.svd(xp.linalg.solve(axes, new.axes), compute_uv=False)
        is_steady = (abs(xp.log(change * scale / wanted)) < 0.4).all()

        variances = axes**2 / firm
        alone = (relative**2 / reach) @ is_weak > 0.85
        to_z = xp.linalg.inv(axes)
        return Top(
            new,
            value,
            error,
            gain,
            loss,
            shortfall,
            is_settled=is_steady & (gain < 0.3 + 3 * loss),
            inverse=axes / firm @ axes.T,
            slope_covariance=to_z.T @ doubt @ to_z,
            weakness=variances @ is_weak / variances.sum(axis=1),
            alone=alone,
            is_ridge=is_weak.sum() > alone.sum(),
        )
