"""Tests that residuals are independent and standard normal (Durbin and Koopman, section 2.12)."""

from collections.abc import Hashable, Mapping

import numpy as np
from scipy import special

from smcjax.core.table import Table
from smcjax.core.types import epsilon

_FEWEST = 8


def tested(residuals: Mapping[Hashable, np.ndarray], lags: int | None) -> Table:
    """For each channel's `(T,)` residuals, with NaN at gaps."""
    rows: dict[Hashable, tuple[float, int, float]] = {}
    notes = []
    for channel, values in residuals.items():
        if len(steps := np.flatnonzero(np.isinf(values))):  # a cdf has rounded to 0 or 1
            bound = np.max(abs(values[np.isfinite(values)]), initial=-special.ndtri(epsilon()))
            values = np.clip(values, -bound, bound)
            notes.append(
                f"At step {steps[0]}, and {len(steps) - 1} later, a value is too far from its "
                f"prediction to measure, and counts as a residual of size {bound:.1f}. Check it."
            )
        seen = values[~np.isnan(values)]
        count = lags or max(min(10, len(seen) // 5), 1)
        if len(seen) < max(_FEWEST, count + 1):
            raise ValueError(
                f"There are {len(seen)} residuals, too few to test with {count} lags. Use at least "
                f"{_FEWEST}, and fewer lags than residuals."
            )
        tests = {
            "Ljung-Box": _ljung_box(values, count),
            "Ljung-Box of squares": _ljung_box(values**2, count),
            "Jarque-Bera": _jarque_bera(seen),
            "variance ratio": _variance_ratio(seen),
        }
        rows |= {(channel, name) if len(residuals) > 1 else name: a for name, a in tests.items()}
    columns = map(np.array, zip(*rows.values(), strict=True))
    titles = "statistic", "df", "p_value"
    return Table(tuple(rows), dict(zip(titles, columns, strict=True)), tuple(notes))


def _ljung_box(values: np.ndarray, lags: int) -> tuple[float, int, float]:
    """With gaps, each lag counts the pairs that it has (Stoffer and Toloi, 1992)."""
    is_seen, z = ~np.isnan(values), np.nan_to_num(values - np.nanmean(values))
    count, steps = is_seen.sum(), range(1, lags + 1)
    pairs = np.array([np.sum(is_seen[k:] & is_seen[:-k]) for k in steps])
    correlations = np.array([z[k:] @ z[:-k] for k in steps]) / (z @ z)
    statistic = count * (count + 2) * np.sum(correlations**2 / np.maximum(pairs, 1))
    df = int(np.count_nonzero(pairs))
    return statistic, df, special.chdtrc(df, statistic)


def _jarque_bera(values: np.ndarray) -> tuple[float, int, float]:
    z = (values - values.mean()) / values.std()
    statistic = len(z) * (np.mean(z**3) ** 2 / 6 + (np.mean(z**4) - 3) ** 2 / 24)
    return statistic, 2, special.chdtrc(2, statistic)


def _variance_ratio(values: np.ndarray) -> tuple[float, int, float]:
    """Of the last third to the first, tested both ways."""
    third = round(len(values) / 3)
    ratio = np.sum(values[-third:] ** 2) / np.sum(values[:third] ** 2)
    return (
        ratio,
        third,
        2 * min(special.fdtr(third, third, ratio), special.fdtrc(third, third, ratio)),
    )
