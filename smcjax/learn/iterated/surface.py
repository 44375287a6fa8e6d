"""The log-likelihood near its maximum, from noisy evaluations. With θ = centre + axes z,

    value = a + g'z - z'Hz / 2 + remainder(z) + noise

The remainder has Taylor terms of degree 3 and up with Gaussian coefficients, whose size is found by
marginal likelihood. So a skewed likelihood does not pull the top aside, a far point counts for
little, and the errors of g and H include what the quadratic leaves out.
"""

from typing import NamedTuple

import numpy as np

from smcjax.core.control import namespace
from smcjax.core.types import AnyArray, epsilon

_DECAY = 0.1  # of the remainder's variance from one degree to the next, at the design's radius
_LOG_SIZES = -4, 3.1, 0.25  # the range of the variances tried for its cubic part there, in decades
_BEND = 0.8  # the prior standard deviation of a term in z⁴, where a ridge would give 0.5
_FARTHEST = 6.0  # radii
_SLOPE, _CURVATURE = 10.0, 3.0  # the prior's standard deviations


class Sample(NamedTuple):
    """M evaluations, as `Evaluations`, and the `replicates` in each: 0 if it is empty."""

    points: AnyArray
    values: AnyArray
    variances: AnyArray
    unevenness: AnyArray
    missed: AnyArray
    replicates: AnyArray

    @staticmethod
    def empty(count: int, size: int) -> "Sample":
        return Sample(np.zeros((count, size)), *np.zeros((5, count)))

    def adding(self, new: "Sample") -> "Sample":
        """With the new rows first, and without as many of the oldest."""
        xp = namespace(self, new)
        return Sample(*(xp.concatenate([a, b])[: len(b)] for a, b in zip(new, self, strict=True)))

    @property
    def is_known(self) -> AnyArray:
        return (self.replicates > 0) & namespace(self).isfinite(self.values)

    def noise(self, is_typical: AnyArray) -> AnyArray:
        """`(M,)` the variance of one filter's log-likelihood, calibrated on the typical rows."""
        xp, freedom = namespace(self, is_typical), self.replicates * (1 - self.missed) - 1
        scatter, expected = (
            xp.where(is_typical & self.is_known, freedom * a, 0).sum()
            for a in (self.variances, self.unevenness)
        )
        return xp.maximum(self.unevenness, 0) * scatter / xp.maximum(expected, 1e-12)

    def errors(self, noise: AnyArray, missed: AnyArray) -> AnyArray:
        """`(M,)` the variance of each value, if a filter has this noise and misses this often."""
        xp = namespace(self, noise, missed)
        return (noise + missed) / xp.maximum(self.replicates * (1 - missed), 1)


class Surface(NamedTuple):
    """The posterior of the quadratic's C coefficients, in the order of `features`.

    Attributes:
        noise: the variance of one filter's log-likelihood near the centre.
        missed: the share of filters there whose likelihood is 0.
        misfit: the variance of the remainder at the design's radius, over that of a row's noise.
        is_too_wide: whether most of the latest points fell far below their best.
    """

    mean: AnyArray
    covariance: AnyArray
    noise: AnyArray
    missed: AnyArray
    misfit: AnyArray
    is_too_wide: AnyArray

    @staticmethod
    def of(
        sample: Sample, centre: AnyArray, axes: AnyArray, design_scale: AnyArray, latest: int
    ) -> "Surface":
        """The first `latest` rows were drawn around this centre, with z of about unit variance,
        which is `design_scale` standard errors."""
        xp, size = namespace(sample, centre, axes), len(centre)
        z = xp.linalg.solve(axes, (sample.points - centre).T).T
        is_used = sample.is_known & ((z**2).mean(axis=1) < _FARTHEST**2)
        top = xp.where(is_used, sample.values, -np.inf)[:latest].max()
        z, y = xp.where(is_used[:, None], z, 0), xp.where(is_used, sample.values - top, 0)

        # A filter that has all but failed gives a value far lower than its variance would allow.
        spread = _median(xp.where(is_used, sample.variances, np.inf)[:latest], is_used[:latest])
        excess = xp.maximum(-y - (size + 4 + 6 * xp.sqrt(spread)), 0)
        is_typical = is_used & (excess == 0)
        is_near = is_typical & ((z**2).mean(axis=1) < 4)
        noise = xp.where(is_used, sample.noise(is_near), 0)
        missed = (is_near * sample.missed).sum() / xp.maximum(is_near.sum(), 1)
        floor = 1e-5 + (4 * epsilon() * top) ** 2
        variance = sample.errors(noise, missed) + floor
        y = y + noise / 2  # the likelihood is unbiased, and so its logarithm is low by this

        products = z @ z.T / size
        kernel = products**3 * (1 + _DECAY * products * (1 + _DECAY * products))
        kernel += xp.diag(_DECAY**3 * products.diagonal() ** 6)
        scale = xp.where(is_used, (variance + excess**2 / 4) ** -0.5, 0)
        strengths, vectors = xp.linalg.eigh(scale * kernel * scale[:, None])
        rotation, prior = vectors.T * scale, _prior(size)
        design, y = rotation @ features(z), rotation @ y
        *_, influence = _regression(design, y, strengths, prior)

        # Where a ridge bends by κ, a straight line falls by κ² z⁴ / 2. Taken for a curvature,
        # that would hide the ridge.
        lines, bends = _bends(z, influence @ rotation)
        quartic = _BEND * bends / design_scale**2
        design, count = xp.concatenate([design, rotation @ (z @ lines.T) ** 4], axis=1), len(prior)
        found = _regression(design, y, strengths, xp.concatenate([prior, quartic]))
        mean, covariance, remainder = found[0][:count], found[1][:count, :count], found[2]
        is_new = is_typical[:latest]
        return Surface(
            mean + top * (np.arange(len(mean)) == 0),
            covariance,
            noise=_median(xp.where(is_new, noise[:latest], np.inf), is_new),
            missed=missed,
            misfit=remainder / _median(xp.where(is_new, variance[:latest], np.inf), is_new),
            is_too_wide=2 * is_new.sum() < latest,
        )

    @property
    def size(self) -> int:
        return round((np.sqrt(1 + 8 * len(self.mean)) - 3) / 2)

    @property
    def slope(self) -> AnyArray:
        return self.mean[1 : 1 + self.size]

    @property
    def slope_covariance(self) -> AnyArray:
        return self.covariance[1 : 1 + self.size, 1 : 1 + self.size]

    @property
    def curvature(self) -> AnyArray:
        """H."""
        places = np.zeros((self.size, self.size), int)
        places[np.triu_indices(self.size)] = np.arange(1 + self.size, len(self.mean))
        return self.mean[np.maximum(places, places.T)]

    def curvature_errors(self, directions: AnyArray) -> AnyArray:
        """The standard error of v'Hv for each row v."""
        rows = features(directions) + features(-directions) - 2 * features(0 * directions)
        return self._errors(rows)

    def at(self, z: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The quadratic's value, and its standard error."""
        row = features(z[None])
        return (row @ self.mean)[0], self._errors(row)[0]

    def _errors(self, rows: AnyArray) -> AnyArray:
        return abs((rows @ self.covariance * rows).sum(axis=1)) ** 0.5


def num_coefficients(size: int) -> int:
    return (size + 1) * (size + 2) // 2


def features(z: AnyArray) -> AnyArray:
    """`(M, C)` what multiplies a, g and the upper triangle of H."""
    xp, (i, j) = namespace(z), np.triu_indices(z.shape[1])
    squares = z[:, i] * z[:, j] * np.where(i == j, -0.5, -1)
    return xp.concatenate([xp.ones((len(z), 1)), z, squares], axis=1)


def _prior(size: int) -> np.ndarray:
    """The standard deviations of the coefficients, whose means are 0."""
    return np.repeat([100.0, _SLOPE, _CURVATURE], [1, size, size * (size + 1) // 2])


def _regression(
    design: AnyArray, y: AnyArray, strengths: AnyArray, prior: AnyArray
) -> tuple[AnyArray, ...]:
    """For y = design β + N(0, I + τ diag(strengths)), averaged over the posterior of τ.

    Returns:
        The mean and covariance of β, τ, and the weights of the rows in the remainder's mean.
    """
    xp, design = namespace(design, y, strengths), design * prior
    sizes = 10.0 ** np.arange(*_LOG_SIZES)
    weights = 1 / (1 + sizes[:, None] * xp.maximum(strengths, 0))
    weighted = design.T * weights[:, None]
    precision = weighted @ design + np.eye(len(prior))
    covariances = xp.linalg.inv(precision)
    means = (covariances @ (weighted @ y)[..., None])[..., 0]
    residuals = y - means @ design.T
    misfit = (weights * residuals**2).sum(axis=1) + (means**2).sum(axis=1)
    evidence = (xp.log(weights).sum(axis=1) - xp.linalg.slogdet(precision)[1] - misfit) / 2
    shares = xp.exp(evidence - evidence.max()) * sizes**0.25 / (1 + sizes) ** 0.5
    shares = shares / shares.sum()
    mean = shares @ means
    covariance = xp.tensordot(shares, covariances, 1) + (means - mean).T * shares @ (means - mean)
    size, influence = xp.exp(shares @ np.log(sizes)), shares * sizes @ (weights * residuals)
    return mean * prior, covariance * prior * prior[:, None], size, influence


def _bends(z: AnyArray, influence: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The axes and the direction that bends most, with κ²: the cubic part's slope across each."""
    xp, size = namespace(z, influence), z.shape[1]
    lines = xp.concatenate([np.eye(size), z / xp.sqrt((z**2).sum(axis=1, keepdims=True) + 1e-12)])
    slopes = 3 * (influence * (lines @ z.T) ** 2) @ z / size**3
    bends = (slopes**2).sum(axis=1) - (slopes * lines).sum(axis=1) ** 2
    kept = xp.append(np.arange(size), xp.argmax(bends))
    return lines[kept], abs(bends[kept])


def _median(values: AnyArray, is_used: AnyArray) -> AnyArray:
    """Of those that are used, the others being infinite."""
    xp = namespace(values, is_used)
    return xp.where(is_used.any(), xp.sort(values)[is_used.sum() // 2], 1)
