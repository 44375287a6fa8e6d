"""From what users pass to one checked trace for each neuron, with a row for each model step."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from smcjax.calcium.start import baseline_of, noise_of
from smcjax.core.labels import labels_of
from smcjax.core.series import Panel, as_inputs, as_observations

_FEWEST_FRAMES = 100
_DEEPEST_DIP = 8.0  # standard deviations of the noise
_TALLEST_FRAME = 5.0  # as a multiple of the tallest pair of frames


class Trace(NamedTuple):
    """`y` has a frame at its last step, unless it is a dropout. `index` is from pandas.

    `fault` is the status of a trace from which nothing can be learnt.
    """

    dff: np.ndarray
    y: np.ndarray
    inputs: np.ndarray | None
    index: Any
    fault: str | None


def split(dff: Any, stimulus: Any) -> tuple[dict[Any, tuple[Any, Any]], bool] | None:
    """Each neuron's trace and stimulus, and whether they have names. `None` for one neuron."""
    traces: dict[Any, Any]
    if isinstance(dff, Panel):
        traces = dict(zip(dff.names or range(len(dff)), dff, strict=True))
        if dff.inputs is not None and stimulus is not None:
            raise ValueError("The Panel carries its own inputs. Leave out stimulus.")
        if dff.inputs is not None:
            stimulus = {n: u[: len(traces[n])] for n, u in zip(traces, dff.inputs, strict=True)}
    elif isinstance(dff, Mapping):
        traces = dict(dff)
    elif (array := _as_array(dff)).ndim == 2:
        if array.shape[1] > len(array):
            raise ValueError(
                f"dff has shape {array.shape}, but time must be on the first axis. Pass dff.T, or "
                f"smc.Panel(dff) if each row is a neuron."
            )
        traces = dict(dff.items() if hasattr(dff, "columns") else enumerate(array.T))
        if len(traces) < array.shape[1]:
            raise ValueError("dff has two columns of the same name. Give each neuron its own.")
    else:
        return None
    if not traces:
        raise ValueError("dff has no neurons. Pass at least one trace.")
    if not isinstance(stimulus, Mapping):
        stimulus = dict.fromkeys(traces, stimulus)
    if stimulus.keys() != traces.keys() or len({u is None for u in stimulus.values()}) > 1:
        raise ValueError(
            "stimulus does not match the neurons of dff. Give one array for all of them, or a dict "
            "with an array under each neuron's name."
        )
    return {n: (traces[n], stimulus[n]) for n in traces}, list(traces) != list(range(len(traces)))


def checked(dff: Any, stimulus: Any, steps_per_frame: int, title: str = "dff") -> Trace:
    values = _as_array(dff, title)
    if values.ndim != 1:
        raise ValueError(f"{title} has shape {values.shape}. Give one value for each frame.")
    fault = _fault(values[~np.isnan(values)])
    y = np.full((len(values), steps_per_frame), np.nan)
    y[:, -1] = values if fault else np.where(dropouts(values), np.nan, values)
    inputs = None if stimulus is None else _by_step(stimulus, len(values), steps_per_frame, title)
    is_by_frame = stimulus is not None and len(stimulus) == len(values)
    labels = labels_of(dff, stimulus if is_by_frame else None, (title, "stimulus"))
    return Trace(values, y.ravel(), inputs, labels.index, fault)


def _fault(frames: np.ndarray) -> str | None:
    if len(frames) == 0:
        return "empty: the trace has no frame with a value."
    if len(frames) < _FEWEST_FRAMES:
        return (
            f"too short: the trace has {len(frames)} frames with a value, and learning the model "
            f"takes at least {_FEWEST_FRAMES}. With a model that you know, use smc.smooth."
        )
    kept = frames[~dropouts(frames)] if np.ptp(frames) else frames
    return None if np.ptp(kept) else "constant: the trace never changes, so it shows no spikes."


def dropouts(dff: np.ndarray) -> np.ndarray:
    """A few frames far below both their neighbours and the baseline, which calcium cannot make."""
    seen, found = ~np.isnan(dff), np.zeros(len(dff), bool)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(dff[seen], 4, mode="reflect"), 9)
    floor = np.minimum(np.median(windows, axis=1), baseline_of(dff))
    found[seen] = dff[seen] < floor - _DEEPEST_DIP * noise_of(dff)
    return found


def strays(dff: np.ndarray) -> np.ndarray:
    """Lone frames that dwarf everything that lasts for two frames, as a transient would."""
    frames, rest = dff[~np.isnan(dff)], baseline_of(dff)
    lasting = np.minimum(frames[1:], frames[:-1]).max() - rest
    return dff - rest > _TALLEST_FRAME * max(lasting, noise_of(dff))


def _as_array(dff: Any, title: str = "dff") -> np.ndarray:
    array = as_observations(dff, title)
    if not hasattr(array, "shape"):
        raise TypeError(f"{title} is a {type(dff).__name__}. Pass an array of fluorescence values.")
    return np.asarray(array)


def _by_step(stimulus: Any, num_frames: int, steps_per_frame: int, title: str) -> np.ndarray:
    rows = np.asarray(as_inputs(stimulus, "stimulus"), float)
    if rows.ndim not in (1, 2) or len(rows) not in (num_frames, num_frames * steps_per_frame):
        raise ValueError(
            f"stimulus has shape {rows.shape}, but {title} has {num_frames} frames. Give a row for "
            f"each frame or for each step, and a column for each regressor."
        )
    return rows.repeat(num_frames * steps_per_frame // max(len(rows), 1), axis=0)
