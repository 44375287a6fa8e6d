"""What the starts of ready-made models read from data, in NumPy and from observed steps alone.

Arrays have the series on their first axis and time on their second. NaN is a gap.
"""

from typing import NamedTuple

import numpy as np

_NUM_RATES = 24


def least_squares(
    y: np.ndarray, inputs: np.ndarray | None, intercept: float | None = None
) -> tuple[float, np.ndarray, np.ndarray]:
    """The intercept, unless it is given, the coefficients of the inputs, and the residuals.

    The columns are centred and scaled, so that one such as 1.7e9 + t is not lost to rounding.
    """
    seen = ~np.isnan(y).reshape(-1, 1)
    columns = np.zeros((y.size, 0)) if inputs is None else inputs.reshape(y.size, -1)
    table = np.concatenate([y.reshape(-1, 1) - (intercept or 0), columns], axis=1).astype(float)
    centre = np.zeros(table.shape[1])
    if intercept is None:
        first = table[seen.argmax()]  # so that it is exact for a constant
        centre = first + np.where(seen, table - first, 0).sum(axis=0) / seen.sum()
    centred = np.where(seen, table - centre, 0)
    target, design, weights = centred[:, 0], centred[:, 1:], centre[:0]
    if design.size:
        norm = np.where(design.any(axis=0), np.linalg.norm(design, axis=0), 1)
        weights = np.linalg.lstsq(design / norm, target)[0] / norm
    residuals = np.where(seen[:, 0], target - design @ weights, np.nan).reshape(y.shape)
    return (intercept or 0) + centre[0] - centre[1:] @ weights, weights, residuals


def pairs(z: np.ndarray, times: np.ndarray | None = None, reach: int = 1) -> np.ndarray:
    """`(3, n)`: an observed value, one of the next `reach` in its series, and the time between."""
    series, step = np.nonzero(~np.isnan(z))
    value, time = z[series, step], step if times is None else times[series, step]
    found = [
        np.stack([value[:-k], value[k:], time[k:] - time[:-k]])[:, series[:-k] == series[k:]]
        for k in range(1, reach + 1)
    ]
    return np.hstack(found)


class Correlogram(NamedTuple):
    """Sums over the near pairs (a, b) of a centred series scaled to variance 1, for each lag.

    Only lags that occur are listed, so gaps say nothing: they are not a lack of correlation.

    Attributes:
        spacing: the usual time from one observation to the next.
    """

    spacing: float

    lags: np.ndarray
    counts: np.ndarray
    products: np.ndarray
    squares: np.ndarray

    @staticmethod
    def of(z: np.ndarray, times: np.ndarray | None = None, reach: int = 3) -> "Correlogram":
        found = pairs(z / (np.sqrt(np.nanmean(z**2)) or 1), times, reach)
        a, b, apart = found[:, found[2] > 0]
        lags, which = np.unique(apart, return_inverse=True)
        spacing = np.sort(apart)[len(apart) // (2 * reach)] if len(apart) else 1
        sums = (np.bincount(which, weights) for weights in (None, a * b, a**2 + b**2))
        return Correlogram(spacing, lags, *sums)

    def likeliest(self, correlations: np.ndarray) -> int:
        """The first row of `(C, lags)` that has the highest pairwise Gaussian likelihood."""
        rest = 1 - correlations**2
        cost = self.counts * np.log(rest) + (self.squares - 2 * correlations * self.products) / rest
        return int(np.argmin(cost.sum(axis=1).round(6)))

    def decays(self, slowest: float = 0.01) -> np.ndarray:
        """Rates r that keep exp(-r lag) off 0 and 1 at the usual lag, so that a fit can move."""
        return np.geomspace(2, slowest, _NUM_RATES) / self.spacing

    def first_order(self, shares: tuple[float, ...] = (1.0,), slowest: float = 0.01) -> float:
        """The coefficient of an AR(1), which makes up one of `shares` of the variance."""
        roots = np.outer([1, -1], np.exp(-self.decays(slowest))).ravel()
        correlations = np.vstack([share * roots[:, None] ** self.lags for share in shares])
        return roots[self.likeliest(correlations) % len(roots)]

    def cycles(self) -> list[np.ndarray]:
        """The AR(2) coefficients of a slow, a middling and a fast cycle, which gaps can confuse."""
        found, radii = [], np.exp(-self.decays()[::2])
        for angles in np.pi * (np.arange(48).reshape(3, -1) + 0.5) / 48:
            r, angle = (a.reshape(-1, 1) for a in np.meshgrid(radii, angles))
            turn, tilt = angle * self.lags, (1 - r**2) / (1 + r**2) / np.tan(angle)
            best = self.likeliest(r**self.lags * (np.cos(turn) + tilt * np.sin(turn)))
            found.append(np.concatenate([2 * r[best] * np.cos(angle[best]), -(r[best] ** 2)]))
        return found
