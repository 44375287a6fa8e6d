"""`smcjax fit`."""

import dataclasses
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import smcjax as smc
from smcjax.cli import data, models, own_model, report, states
from smcjax.cli.console import Console
from smcjax.cli.folder import Folder, figures
from smcjax.cli.tables.options import quoted
from smcjax.cli.tables.records import Recording
from smcjax.cli.tables.writing import to_csv
from smcjax.cli.values import apply_settings, read_settings
from smcjax.core.distribution import Support
from smcjax.core.steps import signature
from smcjax.core.transform import resolve_fixed
from smcjax.inference import prepare
from smcjax.learn.batch import fit_batch
from smcjax.learn.batch.data import padded_lengths
from smcjax.learn.status import Status


def run(options: Namespace, console: Console) -> bool:
    """Whether every fit converged."""
    takes_inputs = "input" in models.flags_of(options.model)
    models.check_flags(options)
    settings, key = read_settings(options.start, options.fix), jax.random.key(options.seed)
    recordings = data.read(options, console, takes_inputs)
    given = models.starting_models(options, recordings, settings)
    settled = {id(one): apply_settings(one, settings) for one in {id(a): a for a in given}.values()}
    starts, masks = zip(*(settled[id(model)] for model in given), strict=True)
    method = _method(starts[0], options.particles)
    for recording, start in zip(recordings, starts, strict=True):
        _check(recording, start, options.forecast)
    prepare(starts[0], recordings[0].y, recordings[0].inputs, key, method)
    if not resolve_fixed(starts[0], masks[0]).free_names:
        raise ValueError("Every parameter is held, so there is nothing to fit. Leave one free.")
    names = ["parameters.json", "states.csv"] + ["forecast.csv"] * bool(options.forecast)
    sources = [options.file, own_model.path_of(options.model)]
    folder = None if options.output is None else Folder(options.output, names, sources)

    console.start(f"Fitting {type(starts[0]).__name__} to {data.describe(recordings)}.")
    common = {"key": key, "method": method}
    fits = _fit(recordings, starts, masks, common | {"max_iterations": options.max_iterations})
    if any(fit._status is Status.INTERRUPTED for fit in fits):
        raise KeyboardInterrupt
    text, forecasts, ahead = report.summary(recordings, fits), [], []
    try:
        if count := options.forecast:
            forecasts = list(_forecasts(recordings, fits, count, common))
            pairs = zip(recordings, forecasts, strict=True)
            ahead = [states.forecast_columns(*pair, count) for pair in pairs if pair[1] is not None]
            text += f"\n\n{states.forecast_table(ahead)}" if ahead else ""
        if folder:
            files = {
                "parameters.json": report.to_json(recordings, fits, options.seed),
                "states.csv": to_csv(map(states.state_columns, recordings, fits)),
            }
            panels = [lambda i, ax: states.draw_states(recordings[i], fits[i], ax)]
            if ahead:
                files["forecast.csv"] = to_csv(ahead)
                panels += [
                    lambda i, ax: states.draw_forecast(recordings[i], forecasts[i], count, ax)
                ]
            folder.write(
                files | figures([one.name for one in recordings], panels, console), console
            )
    finally:  # a full disk must not cost the estimates, nor a closed pipe the files
        print(text)
    return all(fit.converged for fit in fits)


def _method(model: smc.Model, num_particles: int | None) -> Any:
    if num_particles is None:
        return None
    method = model.default_method() or smc.Particles()
    if not hasattr(method, "num_particles"):
        raise ValueError(f"{type(model).__name__} is fitted without particles. Omit --particles.")
    return dataclasses.replace(method, num_particles=num_particles)


def _check(recording: Recording, model: smc.Model, forecast: int | None) -> None:
    expected = signature(model, recording.inputs)
    shape, channels = getattr(expected.observation, "shape", None), len(recording.columns)
    if shape is None or len(shape) > 1:
        raise ValueError("The command needs each observation to be a number or a vector.")
    if np.prod(shape) != channels:
        raise ValueError(
            f"An observation of {type(model).__name__} has {int(np.prod(shape))} channels, but the "
            f"series has {channels}. Name a column for each with --column, and pass --joint."
        )
    if isinstance(expected.support, Support):
        data.check_support(recording, expected.support)
    if not forecast or recording.inputs is None:
        return
    later = np.cumprod(~np.isnan(recording.inputs[recording.end :]).any(axis=1)).sum()
    if later < forecast:
        raise ValueError(
            f"--forecast {forecast} needs the inputs of as many steps, but {later} rows follow the "
            f"last observation of {quoted(recording.name)} with them. Add rows that have only the "
            f"inputs."
        )


def _fit(recordings: list[Recording], starts: Any, masks: Any, common: Any) -> list[smc.Fit]:
    """A batch needs one shape of model, which series with different symbols do not have."""
    shapes = {str(jax.tree.map(np.shape, jax.tree.leaves(start))) for start in starts}
    if len(recordings) == 1 or len(shapes) > 1:
        return [
            smc.fit(start, one.y, inputs=one.inputs, fixed=fixed, **common)
            for one, start, fixed in zip(recordings, starts, masks, strict=True)
        ]
    widths = padded_lengths(np.array([len(one.y) for one in recordings]))
    y, inputs = map(list, zip(*map(_padded, recordings, widths), strict=True))
    panel = smc.Panel(y, None if inputs[0] is None else inputs)
    model = starts[0] if len(set(map(id, starts))) == 1 else dict(enumerate(starts))
    return list(fit_batch(model, panel, fixed=masks[0], **common))


def _padded(one: Recording, length: int) -> tuple[np.ndarray, np.ndarray | None]:
    """Cut, or lengthened with gaps, so that series of many lengths share one compiled program."""
    rows = np.minimum(np.arange(length), len(one.y) - 1)
    y = one.y[rows]
    y[len(one.y) :] = np.nan
    return y, None if one.inputs is None else one.inputs[rows]


def _forecasts(
    recordings: list[Recording], fits: list[smc.Fit], count: int, common: Any
) -> Iterator[Any]:
    """From each series' last observation."""
    for one, fit in zip(recordings, fits, strict=True):
        if report.has_failed(fit):
            yield None
            continue
        y, inputs = _padded(one, one.end)
        future = None if one.inputs is None else one.inputs[one.end : one.end + count]
        yield smc.forecast(fit.model, y, count, inputs=inputs, future_inputs=future, **common)
