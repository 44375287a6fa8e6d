"""What the runs at one model show of the score and the information, and how well.

A random engine is run several times at the same model. The scatter measures the noise, and
completes the covariance in Louis's identity. All of this takes NumPy arrays or traced ones.
"""

from typing import NamedTuple

import numpy as np

from smcjax.core.control import log_mean_exp, namespace, where
from smcjax.core.types import AnyArray, epsilon
from smcjax.learn.kernels import FEW, Point, Run
from smcjax.learn.objective import Outcome

_FLAT = 0.01
_WEAK = 0.04  # the curvature of a constrained coordinate that could be anywhere in its range
INVOLVED = 0.05  # a coordinate's least share in a direction
_WORST_NOISE, _WORST_CURVATURE_ERROR = 0.05, 0.25  # accepted when the sample can grow no further
_MOST_REVISITS = 3


class ScoreEstimate(NamedTuple):
    """The first `count` rows of `runs`, averaged.

    Attributes:
        log_likelihood_variances: `(S,)` of each series' estimate.
        score_variance: `(P, P)` of `score`.
    """

    runs: Run
    count: AnyArray  # type: ignore[assignment]
    log_likelihood: AnyArray
    log_likelihood_variances: AnyArray
    score: AnyArray
    score_variance: AnyArray
    information: AnyArray

    @staticmethod
    def of(runs: Run, count: AnyArray) -> "ScoreEstimate":
        xp, each = namespace(runs.score), runs.log_likelihoods
        if len(each) == 1:
            exact = runs.score[0], runs.score_variance[0], runs.information[0]
            return ScoreEstimate(runs, count, each.sum(), xp.zeros_like(each[0]), *exact)
        score, within = _mean(runs.score, count), _mean(runs.score_variance, count)
        spread = _only_made(runs.score - score, count, 0)
        scatter = spread.T @ spread
        # Draws that coalesce vary little within a run. The rest shows between the runs.
        unexpected = xp.where(count > 1, scatter / xp.maximum(count - 1, 1) - within, 0)
        # Each series' estimates are averaged as likelihoods, which are unbiased.
        averaged = log_mean_exp(_only_made(each, count, -np.inf), 0) + xp.log(len(each) / count)
        return ScoreEstimate(
            runs,
            count,
            log_likelihood=averaged.sum(),
            log_likelihood_variances=_variance_of_mean(each, count),
            score=score,
            score_variance=(scatter + 2 * within) / count**2,  # as if `within` were one more run
            information=_mean(runs.information, count) - unexpected,
        )

    @property
    def variant(self) -> AnyArray:
        return _mean(self.runs.variant, self.count)


def _only_made(values: AnyArray, count: AnyArray, otherwise: float) -> AnyArray:
    made = np.arange(len(values)).reshape(-1, *(1,) * (values.ndim - 1)) < count
    return namespace(values, count).where(made, values, otherwise)


def _mean(values: AnyArray, count: AnyArray) -> AnyArray:
    return _only_made(values, count, 0).sum(axis=0) / count


def _variance_of_mean(values: AnyArray, count: AnyArray) -> AnyArray:
    squares = _mean((values - _mean(values, count)) ** 2, count)
    return squares / namespace(count).maximum(count - 1, 1)


class Spectrum(NamedTuple):
    """The information among some coordinates, scaled to a unit diagonal so that it has no units.

    Attributes:
        axes: `(P, P)` a move for each eigenvector, as columns, weakest first.
        vectors: `(P, P)` the eigenvectors themselves.
        curvature: `(P,)` the information along each. A coordinate that is left out has 1.
        error: `(P,)` the standard error of each curvature, with its rounding error.
        stiffness: `(P,)` a positive curvature that is safe to divide by.
        tolerance: `(P,)` a curvature below this may be 0. Beside a ridge it is like the score.
        slope: `(P,)` the score along each.
        remaining_gain: g' H⁻¹ g / 2, the nats that a Newton step would add.
        noise: the remaining gain that Monte Carlo error alone would show at the maximum.
    """

    axes: AnyArray
    vectors: AnyArray
    curvature: AnyArray
    error: AnyArray
    stiffness: AnyArray
    tolerance: AnyArray
    slope: AnyArray
    remaining_gain: AnyArray
    noise: AnyArray

    @staticmethod
    def each(
        estimate: ScoreEstimate, included: AnyArray, own: AnyArray | None = None, bias: float = 0.0
    ) -> list["Spectrum"]:
        """One for each row of `included`.

        Args:
            own: curvatures that set the scales, in place of the diagonal.
            bias: an error of the scaled curvatures that the runs do not show.
        """
        (runs, count, *_), xp, size = estimate, namespace(included), included.shape[1]
        score, information = estimate.score, estimate.information
        own = abs(information.diagonal()) if own is None else own
        own = xp.where(own > 0, own, xp.where(score**2 > 0, score**2, 1))
        unit = xp.where(included, own**-0.5, 0)[..., None]
        scaled = information * unit * unit.mT + np.eye(size) * ~included[..., None]
        curvature, vectors = xp.linalg.eigh(xp.where(xp.isfinite(scaled), scaled, 1 / epsilon()))
        axes = unit * vectors
        slope = score @ axes

        def along_axes(matrices: AnyArray) -> AnyArray:
            return (axes * (matrices[..., None, :, :] @ axes)).sum(axis=-2)

        error = xp.full(slope.shape, rounding_error(size) + bias)
        slope_variance = xp.zeros(slope.shape)
        if len(runs.score) > 1:
            # A variance from M draws has a relative error of √(2 / M), which stands in at first.
            expected = 2 * runs.num_draws[0] * along_axes(_mean(runs.score_variance, count)) ** 2
            scatter = _variance_of_mean(along_axes(runs.information), count)
            slope_variance = along_axes(estimate.score_variance)
            error += xp.sqrt(xp.maximum(scatter, expected / count) + 2 * count * slope_variance**2)
        stiffness = xp.maximum(abs(curvature), 2 * error)
        tolerance = 3 * error + xp.sqrt((slope**2).sum(axis=1, keepdims=True)) / 4
        gain, noise = ((a / stiffness).sum(axis=1) / 2 for a in (slope**2, slope_variance))
        fields = axes, vectors, curvature, error, stiffness, tolerance, slope, gain, noise
        return [Spectrum(*row) for row in zip(*fields, strict=True)]

    @property
    def relative_error(self) -> AnyArray:
        return (self.error / namespace(self.error).maximum(abs(self.curvature), _FLAT)).max()


def rounding_error(size: int) -> float:
    """Of an eigenvalue of the information, once that is scaled to a unit diagonal."""
    return min(size, 16) * epsilon() ** 0.7


def at_edge(estimate: ScoreEstimate, point: Point) -> AnyArray:
    """`(P,)` constrained coordinates that hardly matter any more, yet have not come to rest.

    Towards a maximum on the boundary, score and curvature shrink together, so the Newton step
    stays of order 1. At an interior maximum it goes to 0.
    """
    score, curvature = abs(estimate.score), abs(estimate.information.diagonal())
    is_leaving = (score > curvature / 5) | (abs(point.free) > -np.log(epsilon()) / 2)
    return point.bounded & point.active & (curvature < _WEAK) & (score < _WEAK) & is_leaving


class CurvatureHistory(NamedTuple):
    """Apparent maxima that were left again, because their curvature was suspect.

    A true curvature is the same at each. One beside a ridge, or on the way to infinity, is not.
    A joint fit's checkpoint stores these fields by name.

    Attributes:
        made: the number of such revisits.
        least, most: of the weakest curvature.
        own: `(P,)` each coordinate's own curvature at the model before this one.
    """

    made: AnyArray
    least: AnyArray
    most: AnyArray
    own: AnyArray

    @staticmethod
    def empty(own: AnyArray) -> "CurvatureHistory":
        return CurvatureHistory(np.float64(0), np.float64(np.inf), np.float64(-np.inf), own)


class CurvatureCheck(NamedTuple):
    """The curvature at a model, and the reasons why it may not be that of a proper maximum.

    Attributes:
        whole, inner: over all the coordinates, and over those that are not at an `edge`.
        drifting: `(P,)` the coordinates that run off to infinity.
        wants_revisit: the curvature is suspect, and another step would tell more.
        outcome: if the fit stops here.
        history: with this model, if it is revisited.
    """

    estimate: ScoreEstimate
    point: Point
    whole: Spectrum
    inner: Spectrum
    edge: AnyArray
    drifting: AnyArray
    is_saddle: AnyArray
    is_ridge: AnyArray
    wants_revisit: AnyArray
    outcome: AnyArray
    history: CurvatureHistory

    @staticmethod
    def of(
        estimate: ScoreEstimate,
        point: Point,
        past: CurvatureHistory,
        scales: AnyArray | None = None,
        bias: float = 0.0,
    ) -> "CurvatureCheck":
        xp, edge = namespace(estimate.score), at_edge(estimate, point)
        included = xp.array([point.active, point.active & ~edge])
        whole, inner = Spectrum.each(estimate, included, scales, bias)
        own, weakest = abs(estimate.information.diagonal()), inner.curvature[0]
        least, most = xp.minimum(past.least, weakest), xp.maximum(past.most, weakest)
        drifting = ~point.bounded & (own < past.own / 2)
        is_suspect = weakest < inner.tolerance[0]
        is_saddle = weakest < -inner.tolerance[0]
        is_ridge = is_suspect & ((least < most / 2) | (weakest < 3 * inner.error[0]))
        is_convex = weakest < -xp.maximum(inner.tolerance[0], 10 * _FLAT)
        is_settled = (len(own) > FEW) & (abs(weakest) < 3 * inner.error[0])  # and Hessians are dear
        may_revisit = (past.made < _MOST_REVISITS) & ~is_settled
        outcome = where(is_ridge | drifting.any(), Outcome.RIDGE, Outcome.MAXIMUM)
        return CurvatureCheck(
            *(estimate, point, whole, inner, edge, drifting, is_saddle, is_ridge),
            wants_revisit=(is_suspect | is_saddle | drifting.any()) & may_revisit,
            outcome=where(is_convex, Outcome.STALLED, outcome),
            history=CurvatureHistory(past.made + 1, least, most, own),
        )

    @property
    def weak(self) -> AnyArray:
        """`(P,)` constrained coordinates that hardly matter, at an edge or not."""
        point = self.point
        return point.bounded & point.active & (abs(self.estimate.information.diagonal()) < _WEAK)

    @property
    def is_plain(self) -> AnyArray:
        """Whether the derivatives show a clear maximum, with each edge reached by itself."""
        information, edge = self.estimate.information, self.edge
        own = information.diagonal()
        pairs = edge & edge[:, None] & ~np.eye(len(own), dtype=bool)
        is_linked = pairs & (information**2 > 0.01 * own * own[:, None])
        is_odd = (self.weak & (~edge | self.point.is_in_middle | (own <= 0))) | is_linked.any(
            axis=1
        )
        is_clear = self.inner.curvature[0] >= self.inner.tolerance[0]
        return is_clear & ~is_odd.any() & (self.outcome == Outcome.MAXIMUM)

    @property
    def is_blind(self) -> AnyArray:
        """Whether the remaining gain is largely where rounding hides the curvature.

        So it is between a constant and a regressor far from 0, where Newton steps would crawl.
        """
        whole = self.whole
        is_unbounded = ((abs(whole.vectors) > INVOLVED) & ~self.point.bounded[:, None]).any(axis=0)
        is_hidden = is_unbounded & (whole.stiffness < 4 * rounding_error(len(whole.slope)))
        hidden = (is_hidden * whole.slope**2 / whole.stiffness).sum() / 2
        seen = whole.remaining_gain - hidden
        return (seen < hidden / 100) | ((seen < 10 * hidden) & (seen < 0.1))

    def is_adequate(self, aim: float = 0.0) -> AnyArray:
        """Whether Monte Carlo error is small enough to trust the estimates and their errors."""
        is_sharp = self.inner.relative_error < _WORST_CURVATURE_ERROR
        return (self.whole.noise < max(_WORST_NOISE, aim)) & is_sharp
