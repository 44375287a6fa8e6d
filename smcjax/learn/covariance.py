"""What the curvature at a maximum says about each parameter, in natural units."""

from typing import NamedTuple

import numpy as np

from smcjax.core.control import namespace
from smcjax.core.types import AnyArray
from smcjax.learn.curvature import INVOLVED, CurvatureCheck
from smcjax.learn.kernels import Point

_VAGUEST = 25.0  # the variance of a constrained coordinate that could be anywhere in its range


class CovarianceEstimate(NamedTuple):
    """For the E entries of `entry_names`.

    Attributes:
        covariance: `(E, E)` the inverse information, by the delta method.
        monte_carlo_variance: `(E,)` of the estimates.
        at_edge, flat, withheld: `(E,)` on a boundary; not identified; without a standard error.
        noise: the nats that Monte Carlo error is expected to cost.
        information: `(P, P)` in the coordinates, without those that are at an edge.
    """

    covariance: AnyArray
    monte_carlo_variance: AnyArray
    at_edge: AnyArray
    flat: AnyArray
    withheld: AnyArray
    noise: AnyArray
    log_likelihood_error: AnyArray
    variant: AnyArray
    information: AnyArray

    @staticmethod
    def blank(num_entries: int, size: int) -> "CovarianceEstimate":
        unknown, none = np.full(num_entries, np.nan), np.zeros(num_entries, bool)
        nan, zero, zeros = unknown[0], np.zeros(()), np.zeros((size, size))
        return CovarianceEstimate(
            np.diag(unknown), unknown, none, none, ~none, nan, nan, zero, zeros
        )

    @staticmethod
    def of(check: CurvatureCheck) -> "CovarianceEstimate":
        (estimate, point, whole, inner, edge, *_), xp = check, namespace(check)
        level = xp.maximum(3 * inner.error, 4 * abs(inner.curvature[0]))
        is_level = check.is_ridge & (inner.curvature <= xp.minimum(level, inner.tolerance))
        flat = check.drifting | (is_level & (abs(inner.vectors) > INVOLVED)).any(axis=1)
        inverse = inner.axes * xp.where(is_level, 0, 1 / inner.curvature) @ inner.axes.T
        vague = edge | flat | (point.bounded & (inverse.diagonal() > _VAGUEST))
        # Together, coordinates can run to a corner though each alone still matters.
        is_leaving = vague & point.bounded & (abs(inverse @ estimate.score) > 0.2) & ~flat
        ends = (edge | is_leaving) & ~point.is_in_middle
        included = point.active & ~edge
        return CovarianceEstimate.of_marks(
            point,
            inverse,
            estimate.score_variance,
            ends,
            flat,
            vague,
            noise=whole.noise,
            log_likelihood_error=xp.sqrt(estimate.log_likelihood_variances.sum()),
            variant=estimate.variant,
            information=xp.where(included & included[:, None], estimate.information, 0),
        )

    @staticmethod
    def of_marks(
        point: Point,
        inverse: AnyArray,
        score_variance: AnyArray,
        ends: AnyArray,
        flat: AnyArray,
        vague: AnyArray,
        **facts: AnyArray,
    ) -> "CovarianceEstimate":
        """From the coordinates' inverse information, and `(P,)` marks on them."""
        sensitivity, moves = point.jacobian @ inverse, point.jacobian != 0

        def of_entries(marked: AnyArray) -> AnyArray:
            return (marked & (point.entry == np.arange(len(moves))[:, None])).any(axis=1)

        is_stranded = (moves & vague).any(axis=1) & ~(moves & ~vague & point.active).any(axis=1)
        return CovarianceEstimate(
            covariance=sensitivity @ point.jacobian.T,
            monte_carlo_variance=(sensitivity @ score_variance * sensitivity).sum(axis=1),
            at_edge=of_entries(ends),
            flat=of_entries(flat),
            withheld=of_entries(vague) | is_stranded | (moves & flat).any(axis=1),
            **facts,
        )
