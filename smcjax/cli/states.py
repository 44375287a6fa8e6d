"""A fit's states and forecast, as columns and as panels of a figure."""

from typing import Any

import jax
import numpy as np

from smcjax import models, plot
from smcjax.cli.console import aligned, printable
from smcjax.cli.report import first_columns, has_failed
from smcjax.cli.tables.records import Recording
from smcjax.core.labels import components
from smcjax.discrete.hmm import HMM
from smcjax.learn.result import Fit

LEVEL = 0.9
_QUANTILES = {"low": (1 - LEVEL) / 2, "median": 0.5, "high": (1 + LEVEL) / 2}


def state_columns(recording: Recording, fit: Fit) -> dict[str, Any]:
    """The posterior of a batch's fit may go on past the end of the series."""
    columns = first_columns(recording, recording.times)
    for name, values in zip(recording.columns, np.atleast_2d(recording.y.T), strict=True):
        columns["observed" if recording.y.ndim == 1 else f"observed_{name}"] = values
    if has_failed(fit):
        return columns
    if isinstance(fit.model, HMM):
        parts = {f"prob_{k}": probs for k, probs in enumerate(np.asarray(fit.posterior.probs).T)}
    else:
        parts = _summaries(fit.posterior, "state")
    columns |= {name: values[: len(recording.y)] for name, values in parts.items()}
    if type(fit.model) is models.StochasticVolatility:
        columns |= {f"volatility_{q}": np.exp(columns[f"state_{q}"] / 2) for q in _QUANTILES}
    if type(fit.model) is models.PoissonAR:
        effect = _effect(fit.model, recording)
        columns |= {f"rate_{q}": np.exp(columns[f"state_{q}"] + effect) for q in _QUANTILES}
    if type(fit.model) is models.SARIMAX:
        known = float(fit.model.mean or 0) + _effect(fit.model, recording)
        columns |= {f"value_{q}": columns[f"state[0]_{q}"] + known for q in _QUANTILES}
    return columns


def _effect(model: Any, recording: Recording) -> Any:
    if model.coefficients is None:
        return 0
    return np.asarray(recording.inputs) @ np.asarray(model.coefficients)


def forecast_columns(recording: Recording, forecast: Any, count: int) -> dict[str, Any]:
    columns = first_columns(recording, recording.times_from(recording.end, count))
    columns["steps_ahead"] = np.arange(1, count + 1)
    names = None if recording.y.ndim == 1 else recording.columns
    return columns | _summaries(forecast.observations, "", names)


def forecast_table(blocks: list[dict[str, Any]]) -> str:
    names = [name for name in blocks[0] if name != "series" or len(blocks) > 1]
    rows = []
    for row in (row for block in blocks for row in zip(*map(block.get, names), strict=True)):
        size = max(abs(cell) for cell in row if not isinstance(cell, str | np.integer))
        rows.append([_shown(cell, size) for cell in row])
    return f"Forecast, with {LEVEL:.0%} between low and high:\n\n{aligned([names, *rows])}"


def _shown(cell: Any, size: float) -> str:
    """What is only rounding error beside the rest of its row is shown as 0."""
    if isinstance(cell, str | np.integer):
        return str(cell)
    return "0" if abs(cell) < 1e-13 * size else f"{cell:.6g}"


def _summaries(marginals: Any, stem: str, names: list[str] | None = None) -> dict[str, np.ndarray]:
    """Five columns for each component: `state_mean`, `state[1]_low`, `state.slope_std`."""
    levels = jax.device_get(marginals.quantile(np.array(list(_QUANTILES.values()))))
    trees = {"mean": marginals.mean, "std": marginals.std}
    trees |= {q: jax.tree.map(lambda a, i=i: a[i], levels) for i, q in enumerate(_QUANTILES)}
    parts = {title: components({stem: tree}) for title, tree in trees.items()}
    return {
        f"{name}_{title}" if name else title: parts[title][key]
        for key, name in zip(parts["mean"], names or parts["mean"], strict=True)
        for title in trees
    }


def draw_states(recording: Recording, fit: Fit, ax: Any) -> None:
    """Volatility, a rate or the level where the model has one; otherwise the first component."""
    if has_failed(fit):
        raise ValueError("Its fit failed.")
    model, settings = fit.model, {"times": recording.times, "ax": ax}
    posterior = fit.posterior._without_padding(len(recording.y))
    if isinstance(model, HMM):
        plot.regimes(posterior, **settings)
    else:
        title, transform = _in_units_of_data(model, recording)
        plot.states(posterior, 0, level=LEVEL, transform=transform, **settings)
        ax.set_ylabel(title or ax.get_ylabel())
    _name_time(recording, ax)


def _in_units_of_data(model: Any, recording: Recording) -> tuple[str | None, Any]:
    if type(model) is models.StochasticVolatility:
        return "volatility", lambda x: np.exp(x / 2)
    if type(model) is models.PoissonAR and recording.inputs is None:
        return "rate", np.exp
    if type(model) in (models.ARMA, models.ARMAX):
        return "value", lambda x: x + float(model.mean)
    if type(model) is models.SARIMAX:
        title = "value" if recording.inputs is None else "value, less the inputs' effect"
        return title, lambda x: x + float(model.mean or 0)
    return "level" if type(model) is models.LocalLevel else None, None


def draw_forecast(recording: Recording, forecast: Any, count: int, ax: Any) -> None:
    if forecast is None:
        raise ValueError("Its fit failed.")
    times = recording.times_from(0, recording.end + count)
    is_known = not np.isnan(times).any()
    settings = {"num_past": max(3 * count, 20), "times": times if is_known else None, "ax": ax}
    plot.forecast(forecast, level=LEVEL, **settings)
    if is_known:
        _name_time(recording, ax)


def _name_time(recording: Recording, ax: Any) -> None:
    ax.set_xlabel(printable(recording.time_name or "step"), parse_math=False)
