"""Forecasts from a moving origin. Each is made from a copy of the series that ends there."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from smcjax.core import batched, chunks
from smcjax.core.checks import check_count, check_key
from smcjax.core.frames import BAND, require_pandas, statistics_of
from smcjax.core.labels import Labels, components, labels_of
from smcjax.core.leaves import named_leaves
from smcjax.core.marginals import Marginals, Scores
from smcjax.core.memory import check_fits, num_bytes
from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.core.past import has_past
from smcjax.core.posterior import Source
from smcjax.core.program import program
from smcjax.core.series import Panel, Series
from smcjax.core.table import Table
from smcjax.core.transform import Fixed
from smcjax.core.types import PyTree, is_concrete, take
from smcjax.forecasting import ahead
from smcjax.inference import keeping_history, prepare
from smcjax.learn.batch import Fits, fit_batch


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Rolling:
    """The result of `rolling_forecast`. Arrays begin with an axis of origins and one of horizons.

    Attributes:
        origins: for each, the number of steps that came before it.
        forecasts: the distributions of the observations.
        actual: the observations themselves.
        fits: one for each origin at which the model was fitted, or `None`.
    """

    origins: np.ndarray
    forecasts: Marginals
    actual: PyTree
    fits: Fits | None
    _labels: Labels

    def scores(self, level: float = 0.9) -> Scores:
        """The log score, the CRPS and the coverage of every forecast."""
        return self.forecasts.scores(self.actual, level)

    def summary(self, level: float = 0.9) -> Table:
        """Their means for each horizon, with the root mean squared error."""
        parts = self.actual, self.forecasts.mean, *self.scores(level)
        channels, rows = list(map(self._by_channel, parts)), {}
        is_lost = np.zeros(len(self.origins), bool)
        for channel in channels[0]:
            values = np.array([a[channel].reshape(len(self.origins), -1) for a in channels], float)
            for horizon, (y, mean, *scores) in enumerate(values.transpose(2, 0, 1), 1):
                is_seen, is_blank = ~np.isnan(y), np.isnan(scores[-1])
                seen = np.array([*scores, np.where(is_blank, np.nan, y - mean) ** 2])[:, is_seen]
                *means, square = seen.mean(axis=1) if seen.size else np.full(4, np.nan)
                name = (channel, f"{horizon} ahead") if len(channels[0]) > 1 else f"{horizon} ahead"
                rows[name] = is_seen.sum(), *means, square**0.5
                is_lost |= is_seen & is_blank
        notes = [
            f"{is_lost.sum()} origins, the last after {last} steps, have no forecast: too little "
            f"had been seen, or the filter failed. Give a later start, or see fits.status."
            for last in self.origins[is_lost][-1:]
        ]
        titles = "count", "log_score", "crps", "coverage", "rmse"
        columns = map(np.array, zip(*rows.values(), strict=True))
        return Table(tuple(rows), dict(zip(titles, columns, strict=True)), tuple(notes))

    def to_pandas(self, quantiles: Any = BAND, level: float = 0.9) -> Any:
        """A DataFrame with a row for each time that was forecast, from each horizon."""
        pandas, count = require_pandas(), jax.tree.leaves(self.actual)[0].shape[1]
        statistics = {"actual": self.actual} | statistics_of(self.forecasts, quantiles)
        parts = {
            a: self._by_channel(b) for a, b in (statistics | self.scores(level)._asdict()).items()
        }
        columns = {
            (a, name) if len(own) > 1 else a: b
            for a, own in parts.items()
            for name, b in own.items()
        }
        steps = np.add.outer(self.origins, np.arange(count)).ravel()
        times = steps if self._labels.index is None else self._labels.index[steps]
        horizons = np.tile(np.arange(1, count + 1), len(self.origins))
        index = pandas.MultiIndex.from_arrays(
            [list(times), horizons], names=["time", "steps ahead"]
        )
        return pandas.DataFrame(columns, index)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _by_channel(self, tree: PyTree) -> dict[Any, np.ndarray]:
        flat = jax.tree.map(lambda a: np.reshape(np.asarray(a), (-1, *a.shape[2:])), tree)
        return components(flat, self._labels.columns)


def rolling_forecast(
    model: Model,
    y: Any,
    num_steps: int = 1,
    *,
    start: int,
    refit: bool | int = True,
    window: int | None = None,
    inputs: Any = None,
    key: Array | None = None,
    method: Method | None = None,
    fixed: Fixed = (),
    log_prior: Callable[[Any], Array] | None = None,
    progress: bool | None = None,
) -> Rolling:
    """Forecast `num_steps` ahead from each origin, using only the observations before it.

    Args:
        start: the number of steps before the first origin.
        refit: whether to fit at each origin; a number, to fit at the first and then every so many.
            If false, `model` is used as it is, so it should not have been fitted to later data.
        window: if given, only so many of the latest steps are used.
    """
    if isinstance(y, Panel) or not is_concrete((model, y, inputs, key)):
        raise TypeError("rolling_forecast takes one series, outside jit and vmap.")
    method, model, series, _ = given = prepare(model, y, inputs, key, method)
    series, total = jax.device_get(series), series.num_steps
    num_steps, start = check_count("num_steps", num_steps), check_count("start", start)
    if start + num_steps > total:
        raise ValueError(
            f"start is {start}, but y has {total} steps, so no forecast of {num_steps} can be "
            f"checked. Give a start of at most {total - num_steps}."
        )
    origins = np.arange(start, total - num_steps + 1)
    lengths = np.minimum(origins, total if window is None else check_count("window", window))
    if (lengths < origins).any() and any(leaf.per_step for leaf in named_leaves(model)):
        raise ValueError("A window cannot move a per-step field. Pass that as `inputs` instead.")
    check_fits(
        4 * len(origins) * num_bytes(series) * int(lengths.max()) // total,
        "This",
        "Give a later start, or a window.",
    )
    past = _before(series, origins, lengths)
    if method.is_random or (has_past(model) and num_steps > 1):
        key = check_key(key, "These forecasts draw random numbers")
    else:
        key = None

    fits, models = None, None
    if every := refit if isinstance(refit, bool) else check_count("refit", refit):
        options: Any = {
            "method": method,
            "fixed": fixed,
            "log_prior": log_prior,
            "progress": progress,
        }
        fits = fit_batch(model, _as_panel(take(past, np.s_[::every])), key=key, **options)
        models = take(jax.device_get(fits.model), np.arange(len(origins)) // every)
    else:  # a fit would have reported the method's doubts
        keeping_history(given)
    later = take(series[:2], np.add.outer(origins, np.arange(num_steps)))
    with chunks.whole_machine(), batched.batch(len(origins)):
        own, rows = jax.tree.map(batched.Batched, (models, (past, later[1], origins)))
        host_key = None if key is None else jax.device_get(chunks.HostKey.of(key))
        arguments: Any = method, model if own is None else own, *rows, host_key, num_steps
        found = _forecast(*arguments)
        forecasts, collapsed = jax.device_put(jax.tree.map(batched.rows_of, found))
    given.warn_if(None if collapsed is None else collapsed.any(), start=None)
    return Rolling(origins, forecasts, later[0], fits, labels_of(y, inputs))


def _before(series: Series, origins: np.ndarray, lengths: np.ndarray) -> Series:
    """A stack of the steps before each origin. Nothing later is in it."""
    steps = np.arange(lengths.max())
    y, inputs = take(
        series[:2], np.minimum((origins - lengths)[:, None] + steps, origins[:, None] - 1)
    )
    for values in jax.tree.leaves(y):
        values[steps >= lengths[:, None]] = np.nan
    return Series(y, inputs, lengths)


def _as_panel(stack: Series) -> Panel:
    return Panel._unflatten((None,), stack[:3])


@program
def _forecast(
    method: Method,
    model: Model,
    series: Series,
    future: PyTree,
    origin: Array,
    key: Any,
    count: int,
) -> PyTree:
    key = None if key is None else jax.random.fold_in(key, origin)
    found = ahead(Source(method, model, series, key), take(future, None), count)
    return found.observations, found.states.collapsed
