"""States, forecasts and regimes over time."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from smcjax.core.checks import check_count
from smcjax.core.labels import Labels
from smcjax.core.marginals import Forecast
from smcjax.core.posterior import Stacked
from smcjax.core.times import continued, is_pandas
from smcjax.core.types import take
from smcjax.plot import reading
from smcjax.plot.axes import (
    GREY,
    GUIDE,
    MOST_VECTOR_POINTS,
    Axes,
    TimeAxis,
    add_legend,
    axes_for,
    band_levels,
    confine,
    draw_band,
    draw_channels,
    draw_points,
    require_matplotlib,
    second_axis,
)


def states(
    result: Any,
    component: Any = None,
    *,
    level: float = 0.9,
    transform: Callable[[Any], Any] | None = None,
    data: bool = True,
    times: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The state's mean in its band, over the data. Data in other units go in a strip below.

    Args:
        result: a `Fit`, or the posterior of one series.
        component: a name, a position or a list. By default those that the data measure directly.
        level: the probability within the band.
        transform: a monotonic function from the state to the data's units, such as `np.exp`.
            The line is then the median.
        times: a number or a date for each step. By default the index of `y`.
    """
    require_matplotlib()
    posterior, levels = reading.one_posterior(result), band_levels(level)
    time, means = reading.time_axis(posterior, times), reading.of_states(posterior.mean)
    channels = reading.of_channels(posterior._source.series.y, posterior._labels)
    measured = reading.measured(posterior, means, channels)
    direct = [name for name in means if measured[name]] if component is None else []
    chosen = reading.choose(component, direct or means)
    low, high, *median = _quantiles(posterior, [*levels, 0.5] if transform else levels)
    centres = median[0] if transform else means
    kind = "smoothed" if posterior.smoothed else "filtered"
    shared = list(channels) if transform else [c for name in chosen for c in measured[name]]

    ax, is_alone = axes_for(ax), len(chosen) == 1
    for name in chosen:
        curves: Any = [np.asarray((transform or np.asarray)(a[name])) for a in (centres, low, high)]
        label = f"{kind} {'median' if transform else 'mean'}" if is_alone else name
        colour = draw_band(ax, time.values, curves, label, level if name == chosen[-1] else None)
        for channel in measured[name] if data and not is_alone and not transform else ():
            draw_points(ax, time.values, channels[channel], color=colour, alpha=0.6, label=channel)
    title = _title(chosen, "state")
    if len(shared) == 1 and shared != ["observed"] and (transform or title == "state"):
        ax.set_ylabel(shared[0])
    else:
        ax.set_ylabel(f"transformed {title}" if transform else title)
    time.label(ax)
    if data and not shared:
        below = second_axis(ax, _title(channels, "observed"), "bottom")
        draw_channels(below, time.values, channels, " (right)")
        confine(ax, 0.42, 0.98)
        confine(below, 0.03, 0.37)
        add_legend(ax, below, confined=True)
        return ax
    if data and (is_alone or transform):
        draw_channels(ax, time.values, {name: channels[name] for name in shared})
    add_legend(ax)
    return ax


def forecast(
    forecast: Any,
    component: Any = None,
    *,
    level: float = 0.9,
    states: bool = False,
    num_past: int | None = None,
    times: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The forecast's mean in its band, after the last of the data.

    Args:
        forecast: what `smc.forecast` returns for one series.
        component: a channel's name or position, or a list.
        states: whether to draw the states instead of the observations, without the data.
        num_past: the observations to show. By default four times the forecast's steps, or 50.
        times: one for each observation, and optionally for each step of the forecast.
    """
    require_matplotlib()
    if not isinstance(forecast, Forecast | Stacked):
        raise TypeError(f"forecast is a {type(forecast).__name__}. Pass what smc.forecast returns.")
    if isinstance(forecast, Stacked) or forecast.states._leading() > 1:
        raise reading.several_series("forecast")
    marginals, labels = forecast[not states], forecast.observations._labels

    def named(tree: Any) -> dict[str, np.ndarray]:
        return reading.of_states(tree) if states else reading.of_channels(tree, labels)

    means, (low, high) = named(marginals.mean), _quantiles(marginals, band_levels(level), named)
    chosen = reading.choose(component, means)
    count = len(means[chosen[0]])
    end = 0 if labels.past is None else len(jax.tree.leaves(labels.past)[0])
    time = _forecast_axis(labels, times, end, count)
    shown = max(4 * count, 50) if num_past is None else check_count("num_past", num_past, least=0)
    recent = slice(end if states else max(end - shown, 0), end)
    past = named(labels.past) if recent.start < end else {}

    ax, is_alone = axes_for(ax), len(chosen) == 1
    for name in chosen:
        curves, label = (means[name], low[name], high[name]), "forecast mean" if is_alone else name
        shown_level = level if name == chosen[-1] else None
        colour = draw_band(ax, time.values[end:], curves, label, shown_level)
        if past:
            style = {"color": GREY, "label": "observed"} if is_alone else {"color": colour}
            draw_points(ax, time.values[recent], past[name][recent], linestyle="-", lw=0.5, **style)
    if past:
        ax.axvline(time.values[end - 1], ymax=0.8, **GUIDE)
    title = _title(chosen, "state" if states else "observed")
    ax.set_ylabel("observation" if title == "observed" else title)
    time.label(ax)
    ax.margins(x=0.025)
    add_legend(ax)
    return ax


def regimes(
    result: Any,
    component: Any = None,
    *,
    data: bool = True,
    times: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The probability of each value of a discrete state, stacked, with the data on the right.

    Args:
        result: a `Fit`, or the posterior of one series.
        component: which discrete part of the state. By default the first.
    """
    require_matplotlib()
    posterior = reading.one_posterior(result)
    time, (name, probs) = (
        reading.time_axis(posterior, times),
        reading.regime_probs(posterior, component),
    )
    ax = axes_for(ax)
    edges = _cell_edges(time.values)
    floor: np.ndarray = np.zeros(len(edges))
    for value, heights in probs.items():
        ceiling = floor + np.repeat(heights, 2)
        style: dict[str, Any] = {"alpha": 0.35, "linewidth": 0, "label": f"{name} {value}"}
        ax.fill_between(edges, floor, ceiling, rasterized=len(edges) > MOST_VECTOR_POINTS, **style)
        floor = ceiling
    ax.set_ylabel(f"{'smoothed' if posterior.smoothed else 'filtered'} probability")
    time.label(ax)
    ax.margins(x=0)
    confine(ax, 0, 1)
    twins = []
    if data:
        channels = reading.of_channels(posterior._source.series.y, posterior._labels)
        twins.append(second_axis(ax, _title(channels, "observed")))
        draw_channels(twins[0], time.values, channels, " (right)")
        confine(twins[0], 0.04, 0.96)
    add_legend(ax, *twins, confined=True)
    return ax


def _quantiles(
    distributions: Any, levels: Any, named: Callable[[Any], Any] = reading.of_states
) -> list[Mapping[str, np.ndarray]]:
    values = jax.device_get(distributions.quantile(np.array(levels)))
    return [named(take(values, i)) for i in range(len(levels))]


def _title(names: Any, otherwise: str) -> str:
    return next(iter(names)) if len(names) == 1 else otherwise


def _cell_edges(x: np.ndarray) -> np.ndarray:
    """Where each step's cell starts and ends, in turn."""
    halves = np.diff(x) / 2 if len(x) > 1 else np.array([1], (x - x).dtype)
    starts, ends = (
        x - np.append(halves[0], halves)[: len(x)],
        x + np.append(halves, halves[-1])[: len(x)],
    )
    return np.column_stack([starts, ends]).ravel()


def _forecast_axis(labels: Labels, times: Any, end: int, count: int) -> TimeAxis:
    """For the `end` observations and the `count` steps after them."""
    if times is not None and len(times) != end:
        return TimeAxis.of(times, end + count)
    past = labels.index if times is None else times
    if past is None:
        return (
            TimeAxis.of(None, end + count) if end else TimeAxis(1 + np.arange(count), "steps ahead")
        )
    ahead = labels.ahead(count) if times is None else continued(times, count)
    if ahead is None:
        return TimeAxis(np.arange(1 - end, 1 + count), "steps ahead")
    both = past.append(ahead) if is_pandas(past, "Index") else np.concatenate([past, ahead])
    return TimeAxis.of(both, end + count)
