"""Whether a fit arrived, whether the filter coped, and whether the model describes the data."""

import statistics
from typing import Any

import numpy as np
from jax import Array

from smcjax.core.checks import check_choice
from smcjax.core.posterior import Posterior
from smcjax.learn.result import Fit
from smcjax.plot import reading
from smcjax.plot.axes import (
    GUIDE,
    Axes,
    TimeAxis,
    add_legend,
    axes_for,
    draw_points,
    require_matplotlib,
)

_NORMAL = statistics.NormalDist()
_Z = _NORMAL.inv_cdf(0.975)
_SQUARE = 4.2, 3.4
_SHADE: dict[str, Any] = {"color": "0.5", "alpha": 0.18, "linewidth": 0, "zorder": 0}


def history(fit: Fit, parameters: Any = None, *, ax: Axes | None = None) -> Axes:
    """The log-likelihood at each iteration or, given their names, some of the parameters."""
    require_matplotlib()
    if not isinstance(fit, Fit):
        raise TypeError(f"fit is a {type(fit).__name__}. Pass one Fit, as smc.fit returns it.")
    curves = {"log-likelihood": fit.history}
    if parameters is not None:
        columns = dict(zip(fit.parameter_names, fit._row.parameter_history.T, strict=True))
        curves = {name: columns[name] for name in reading.choose(parameters, columns, "parameters")}
    ax, time = axes_for(ax), TimeAxis(np.arange(len(fit.history)), "iteration")
    for name, values in curves.items():
        ax.plot(time.values, values, marker="o" if len(values) <= 60 else "", ms=3, label=name)
    ax.set_ylabel(next(iter(curves)) if len(curves) == 1 else "estimate")
    ax.ticklabel_format(axis="y", useOffset=False)
    time.label(ax)
    ax.margins(x=0.02)
    if len(curves) > 1:
        add_legend(ax)
    return ax


def health(
    result: Any, *, key: Array | None = None, times: Any = None, ax: Axes | None = None
) -> Axes:
    """How the filter coped at each step. A step at which it failed is marked.

    For particles, the effective sample size. For other methods, a moving mean of the squared
    residuals, which is near 1 while the filter's errors are as large as it believes.

    Args:
        result: a `Fit`, or the posterior of one series.
        key: randomises the residuals of counts.
    """
    require_matplotlib()
    posterior: Any = reading.one_posterior(result)
    time, bad = reading.time_axis(posterior, times), int(posterior.first_bad_step)
    if hasattr(posterior, "ess"):
        ax, size = axes_for(ax), posterior._source.method.size
        ess = np.where((bad < 0) | (np.arange(len(time.values)) < bad), posterior.ess, np.nan)
        ax.plot(time.values, ess, linewidth=0.8)
        ax.axhline(size, label=f"{size:,} particles", **GUIDE)
        ax.update_datalim([(0, 0), (0, size)], updatex=False)
        ax.set_ylabel("effective sample size")
    else:
        scores = _scores(posterior, None, key)
        _draw_moving_squares(ax := axes_for(ax), time, scores)
    if bad >= 0:
        ax.axvline(time.values[bad], color="C3", label=f"failed at step {bad}")
    time.label(ax)
    add_legend(ax)
    ax.set_ylim(bottom=0)
    return ax


def residuals(
    result: Any,
    component: Any = None,
    *,
    kind: str = "time",
    key: Array | None = None,
    times: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """A check that the residuals are independent and standard normal, as a right model's are.

    Args:
        result: a `Fit`, or the posterior of one series.
        component: a channel's name or position, or a list.
        kind: `"time"`, `"qq"`, `"acf"` (autocorrelation) or `"histogram"`.
        key: randomises the residuals of counts.
    """
    require_matplotlib()
    check_choice("kind", kind, ("time", *_CHECKS))
    posterior = reading.one_posterior(result)
    time, scores = reading.time_axis(posterior, times), _scores(posterior, component, key)
    if not any(np.isfinite(values).any() for values in scores.values()):
        raise ValueError("There is no residual to draw: every step is a gap, diffuse or failed.")
    ax = axes_for(ax) if kind == "time" else axes_for(ax, _SQUARE)
    named = {name if len(scores) > 1 else None: values for name, values in scores.items()}
    if kind == "time":
        for name, values in named.items():
            draw_points(ax, time.values, values, label=name)
        ax.axhspan(-_Z, _Z, label="95% range", **_SHADE)
        ax.axhline(0, **GUIDE)
        ax.set_ylabel("standardised residual")
        time.label(ax)
    else:
        _CHECKS[kind](ax, {name: a for name, a in named.items() if np.isfinite(a).any()})
    add_legend(ax)
    return ax


def _scores(posterior: Posterior, component: Any, key: Array | None) -> dict[str, np.ndarray]:
    """A residual too far out to compute is put at the farthest that can be, so that it shows."""
    scores = reading.of_channels(posterior._blank(posterior.residuals(key)), posterior._labels)

    def finite(a: np.ndarray) -> np.ndarray:
        far = max(-_NORMAL.inv_cdf(np.finfo(a.dtype).eps), np.abs(a[np.isfinite(a)]).max(initial=0))
        return np.nan_to_num(a, nan=np.nan, posinf=far, neginf=-far)

    return {name: finite(scores[name]) for name in reading.choose(component, scores)}


def _draw_moving_squares(ax: Axes, time: TimeAxis, scores: dict[str, np.ndarray]) -> None:
    fewest = min(np.isfinite(values).sum() for values in scores.values())
    window = int(np.clip(len(time.values) // 10, 1, np.clip(fewest, 1, 200)))
    for name, values in scores.items():
        seen, means = np.flatnonzero(np.isfinite(values)), np.full(len(values), np.nan)
        if len(seen):
            means[seen[window - 1 :]] = np.convolve(values[seen] ** 2, np.ones(window), "valid")
        ax.plot(time.values, means / window, lw=1, label=name if len(scores) > 1 else None)
    # The quantiles of χ² / n, by Wilson and Hilferty's cube.
    variance = 2 / (9 * window)
    low, high = (max(1 - variance + sign * _Z * variance**0.5, 0) ** 3 for sign in (-1, 1))
    ax.axhspan(low, high, label="95% range", **_SHADE)
    ax.axhline(1, **GUIDE)
    ax.set_ylabel(f"squared residual, mean of {window}")


def _draw_quantiles(ax: Axes, scores: dict[str | None, np.ndarray]) -> None:
    for name, values in scores.items():
        ordered = np.sort(values[np.isfinite(values)])
        levels = (np.arange(len(ordered)) + 0.5) / len(ordered)
        draw_points(ax, np.vectorize(_NORMAL.inv_cdf)(levels), ordered, label=name, markersize=3)
    ax.axline((0, 0), slope=1, **GUIDE)
    ax.set(xlabel="standard normal quantile", ylabel="standardised residual")


def _draw_autocorrelation(ax: Axes, scores: dict[str | None, np.ndarray]) -> None:
    fewest = min(np.isfinite(values).sum() for values in scores.values())
    lags = np.arange(1, min(int(10 * np.log10(fewest)), int(fewest) - 1) + 1)
    width = 0.7 / len(scores)
    for number, (name, values) in enumerate(scores.items()):
        centred = np.nan_to_num(values - np.nanmean(values))  # a pair with a gap adds nothing
        heights = [centred[lag:] @ centred[:-lag] / (centred @ centred) for lag in lags]
        ax.bar(lags + (number + 0.5) * width - 0.35, heights, width, label=name)
    ax.axhspan(-_Z / fewest**0.5, _Z / fewest**0.5, label="95% range", **_SHADE)
    ax.axhline(0, color="0.3", linewidth=0.8)
    ax.set_ylabel("autocorrelation of residuals")
    ax.use_sticky_edges = False
    TimeAxis(lags, "lag").label(ax)


def _draw_histogram(ax: Axes, scores: dict[str | None, np.ndarray]) -> None:
    seen = {name: values[np.isfinite(values)] for name, values in scores.items()}
    reach = max(3.5, *(np.abs(values).max() for values in seen.values()))
    count = int(np.clip(2.5 * max(map(len, seen.values())) ** (1 / 3) * reach / 3.5, 8, 80))
    for name, values in seen.items():
        ax.hist(values, count, range=(-reach, reach), density=True, alpha=0.5, label=name)
    x = np.linspace(-reach, reach, 400)
    ax.plot(x, np.vectorize(_NORMAL.pdf)(x), color="0.2", linewidth=1, label="standard normal")
    ax.set(xlabel="standardised residual", ylabel="density")


_CHECKS = {"qq": _draw_quantiles, "acf": _draw_autocorrelation, "histogram": _draw_histogram}
