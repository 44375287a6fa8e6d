"""`smcjax spikes`."""

import json
import re
from argparse import Namespace
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from smcjax import calcium, plot
from smcjax.calcium.result import _COLUMNS
from smcjax.calcium.traces import checked
from smcjax.cli import data, report
from smcjax.cli.console import Console, aligned
from smcjax.cli.folder import Folder, figures
from smcjax.cli.tables.options import quoted
from smcjax.cli.tables.records import Recording
from smcjax.cli.tables.writing import to_csv
from smcjax.learn.status import Status

_UNITS = {
    r"ms|msecs?|milliseconds?": 1e-3,
    r"[uµμ]s|microseconds?": 1e-6,
    r"mins?|minutes?": 60.0,
    r"s|secs?|seconds?": 1.0,
}
_PASSED_ON = "steps_per_frame", "amplitude", "checkpoint"
_SLOWEST, _FASTEST, _SAME_RATE = 1.0, 2000.0, 0.02


def run(options: Namespace, console: Console) -> bool:
    """Whether every neuron's fit came to rest."""
    chosen = data.read(options, console)
    frame_rate = _frame_rate(chosen, options.frame_rate, console)
    recordings, left_out = _usable(chosen, console)
    names = ["parameters.json", "spikes.csv"]
    folder = None if options.output is None else Folder(options.output, names, [options.file])

    console.start(f"Inferring spikes in {data.describe(recordings)}, at {frame_rate:.4g} Hz.")
    neurons = _infer(recordings, frame_rate, options)
    # This command has no flag for what a status would raise.
    fits = [replace(a.fit, status=a.fit.status.partition(" Raise ")[0]) for a in neurons]
    totals = [float(np.sum(neuron.spikes)) for neuron in neurons]
    extras = [
        {
            "frame_rate": frame_rate,
            "num_spikes": total,
            "num_spikes_low": neuron.total_low,
            "num_spikes_high": neuron.total_high,
            "spikes_status": neuron.status,
        }
        for neuron, total in zip(neurons, totals, strict=True)
    ]
    rows = [
        [
            one.name,
            str(len(one.y)),
            f"{total:.1f}",
            f"{total * frame_rate / len(one.y):.3g}",
            f"{neuron.total_low:.0f} to {neuron.total_high:.0f}",
            neuron.status.partition(":")[0],
        ]
        for one, neuron, total in zip(recordings, neurons, totals, strict=True)
    ]
    rows += [[one["name"], *4 * "-", one["status"].partition(":")[0]] for one in left_out]
    try:
        if folder:
            whole = json.loads(report.to_json(recordings, fits, options.seed, extras))
            text = json.dumps(whole | {"left_out": left_out}, indent=2)
            files = {
                "parameters.json": f"{text}\n".encode(),
                "spikes.csv": to_csv(map(_columns, recordings, neurons)),
            }
            panels = [lambda i, ax: plot.spikes(neurons[i], ax=ax)]
            folder.write(
                files | figures([one.name for one in recordings], panels, console), console
            )
    finally:
        table = aligned(
            [["series", "frames", "spikes", "per second", "90% interval", "status"], *rows]
        )
        print(f"{report.summary(recordings, fits)}\n\n{table}")
    return sum(fit.converged or fit._status is Status.SETTLED for fit in fits) == len(chosen)


def _usable(recordings: list[Recording], console: Console) -> tuple[list[Recording], list[Any]]:
    """Those, and the name and status of the others. One dead trace should not stop hundreds."""
    usable, left_out, faults = [], [], []
    for one in recordings:
        try:
            status = checked(one.y, one.inputs, 1, quoted(one.name)).fault
        except ValueError as error:
            status = f"refused: {error}"
        if status is None:
            usable.append(one)
            continue
        left_out.append({"name": one.name, "status": status.partition(". ")[0].rstrip(".") + "."})
        faults.append(f"{quoted(one.name)} is {left_out[-1]['status']}")
        console.note(f"Left out: {faults[-1]}")
    if not usable:
        raise ValueError(f"{faults[0]} Give another trace.")
    return usable, left_out


def _infer(recordings: list[Recording], frame_rate: float, options: Namespace) -> list[Any]:
    common = {name: getattr(options, name) for name in _PASSED_ON}
    common["key"] = jax.random.key(options.seed)
    if len(recordings) == 1:
        (one,) = recordings
        return [calcium.infer_spikes(one.y, frame_rate, stimulus=one.inputs, **common)]
    traces = {one.name: one.y for one in recordings}
    stimuli = {one.name: one.inputs for one in recordings} if options.input else None
    return list(calcium.infer_spikes(traces, frame_rate, stimulus=stimuli, **common))


def _columns(recording: Recording, neuron: Any) -> dict[str, Any]:
    columns = {name: getattr(neuron, name) for name in _COLUMNS}
    return report.first_columns(recording, recording.times) | columns


def _frame_rate(recordings: list[Recording], given: float | None, console: Console) -> float:
    """The flag if there is one, and otherwise what the times show."""
    name, unit = recordings[0].time_name, _seconds_per_unit(recordings[0])
    spans = [(len(one.y) - 1, np.ptp(one.times).astype(float)) for one in recordings]
    rates = [steps / (span * unit) for steps, span in spans if steps] if unit else []
    if name is None or not rates:
        if given is None:
            raise ValueError("No column gives the time in seconds. Pass --frame-rate, in Hz.")
        return given
    rate = float(np.median(rates))
    if max(rates) > min(rates) * (1 + _SAME_RATE):
        raise ValueError(
            f"The series have frame rates from {min(rates):.4g} to {max(rates):.4g} Hz. "
            f"Put each rate in a file of its own."
        )
    if given is None and not _SLOWEST < rate <= _FASTEST:
        raise ValueError(
            f"Column {quoted(name)} gives a frame rate of {rate:.4g} Hz, so its unit is in doubt. "
            f"Pass --frame-rate."
        )
    if given and rate > _SLOWEST and abs(rate / given - 1) > _SAME_RATE:
        console.note(f"Column {quoted(name)} gives {rate:.4g} Hz, but --frame-rate is used.")
    return given or rate


def _seconds_per_unit(recording: Recording) -> float | None:
    """Seconds, unless the column's name says otherwise. Whole numbers count frames."""
    if recording.times.dtype.kind == "M":
        return 1e-6
    words = re.findall(r"[^\W\d_]+", (recording.time_name or "").lower())
    for pattern, seconds in _UNITS.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return seconds
    return 1.0 if np.any(recording.times % 1) else None
