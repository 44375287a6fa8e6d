"""Spikes from fluorescence, in one call."""

import math
import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from smcjax.calcium import start, traces
from smcjax.calcium.model import Calcium
from smcjax.calcium.result import Population, neuron_of
from smcjax.calcium.solve import Problem
from smcjax.calcium.sweep import sweep
from smcjax.calcium.traces import Trace
from smcjax.core.checks import check_count, check_key
from smcjax.core.files import FilePath
from smcjax.core.transform import Fixed, resolve_fixed
from smcjax.core.types import is_concrete
from smcjax.inference import prepare

_FASTEST_FIRING, _MOST_SPIKES = 90.0, 8  # in a second, and in a step
_BURST_TIME = 0.1
_SHIFT = 10.0  # in standard deviations of the noise


def infer_spikes(
    dff: Any,
    frame_rate: float,
    *,
    key: Array | None = None,
    stimulus: Any = None,
    steps_per_frame: int = 1,
    model: Calcium | None = None,
    fixed: Fixed = (),
    amplitude: Any = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> Any:
    """Learn a neuron's calcium model from its fluorescence, and infer its spikes.

    Args:
        dff: a value for each frame, with NaN at gaps. For several neurons, a `Panel`, a dict, or an
            array or data frame with a column for each.
        frame_rate: frames in a second.
        stimulus: regressors of the firing rate, with a row for each frame or for each step. For
            several neurons, one array for all or a dict.
        steps_per_frame: more than 1 times the spikes within a frame.
        model: to choose the parts of the model. By default it has all that the trace calls for.
        fixed: parameters of `model` to hold at its values.
        amplitude: the model's A, the size of one spike in the units of `dff`, if known. For several
            neurons, one number for all, a dict, or a number for each. NaN is unknown.
        checkpoint: a folder that keeps each finished neuron, for the same call to go on from.
        progress: whether to show a bar. The default shows one on a terminal.

    Returns:
        A `Neuron`, or a `Population` of them. A trace that is empty, too short or constant has
        that `status`, and NaN for its spikes.
    """
    if not is_concrete((dff, frame_rate, key)):
        raise TypeError("infer_spikes runs a loop on the host. Under jit or vmap, use smc.smooth.")
    rate = np.asarray(frame_rate)[()]
    if not (isinstance(rate, numbers.Real) and 0 < float(rate) < math.inf):
        raise ValueError(f"frame_rate is {frame_rate!r}. Give the frames in a second, such as 30.")
    frame_rate, steps = float(rate), check_count("steps_per_frame", steps_per_frame)
    step, many = 1 / (frame_rate * steps), traces.split(dff, stimulus)
    if many is None:
        found = {0: traces.checked(dff, stimulus, steps)}
    else:
        found = {n: traces.checked(*pair, steps, f"dff[{n!r}]") for n, pair in many[0].items()}
    key = check_key(key, "infer_spikes draws random numbers")
    fixed = fixed if isinstance(fixed, str | Mapping) else tuple(() if fixed is None else fixed)
    problems = []
    for trace, size in zip(found.values(), _amplitudes(amplitude, list(found)), strict=True):
        one = _model_for(trace, frame_rate, step, model, fixed)
        held = resolve_fixed(one, "baseline" if model is None else fixed)  # the drift stands in
        if not math.isnan(size):
            one, held = one.replace(amplitude=size), held.also(["amplitude"])
        problems.append(Problem(trace, frame_rate, one, held))
        if not trace.fault:
            prepare(one, trace.y, trace.inputs, key, problems[-1].method)  # raises on bad input
    results = sweep(problems, key, checkpoint, progress)
    neurons = [neuron_of(*pair, key) for pair in zip(problems, results, strict=True)]
    doubts = [(n, a.status) for n, a in zip(found, neurons, strict=True) if a.status != "settled"]
    if doubts:
        name, doubt = doubts[0][0], doubts[0][1].partition(": ")[2]
        which = "" if many is None else f" for {len(doubts)} of the neurons, first for {name!r}"
        warnings.warn(
            f"The spikes are in doubt{which}. {doubt[0].upper()}{doubt[1:]}", stacklevel=2
        )
    if many is None:
        return neurons[0]
    return Population(tuple(found) if many[1] else None, tuple(neurons))


def _amplitudes(given: Any, names: list[Any]) -> np.ndarray:
    """One for each neuron, and NaN where it is to be learnt."""
    if hasattr(given, "keys"):
        if unknown := [name for name in given.keys() if name not in names]:  # noqa: SIM118
            raise ValueError(
                f"amplitude names {unknown[0]!r}, which is no neuron of dff. Remove it."
            )
        given = [given.get(name) for name in names]
    sizes = np.asarray(given, float)
    if sizes.shape not in ((), (len(names),)):
        raise ValueError(
            f"amplitude has shape {sizes.shape}, for {len(names)} neurons. Give one number for "
            f"all, or one for each."
        )
    if len(wrong := sizes[(sizes <= 0) | np.isinf(sizes)]):
        raise ValueError(
            f"amplitude has the value {wrong[0]:g}. Give the positive rise in dff that one spike "
            f"causes, or NaN if it is unknown."
        )
    return np.broadcast_to(sizes, len(names))


def _model_for(
    trace: Trace, frame_rate: float, step: float, given: Calcium | None, fixed: Fixed
) -> Calcium:
    weights = None if trace.inputs is None else np.zeros(trace.inputs.shape[1:])
    if given is None:
        if fixed:
            raise ValueError("fixed holds the values of `model`. Pass model=Calcium(...) with it.")
        if trace.fault:
            return _full_model(np.arange(2.0), frame_rate, step, weights)
        return _full_model(trace.dff, frame_rate, step, weights)
    if not isinstance(given, Calcium):
        raise TypeError(f"model is {given!r}. Pass an instance of smc.calcium.Calcium.")
    if abs(given.step / step - 1) > 1e-3:
        raise ValueError(
            f"model.step is {given.step:.5g} s, but frame_rate and steps_per_frame make a step of "
            f"{step:.5g} s. Build the model with step=1 / (frame_rate * steps_per_frame)."
        )
    return given if given.stimulus_filter is not None else given.replace(stimulus_filter=weights)


def _full_model(dff: np.ndarray, frame_rate: float, step: float, stimulus_filter: Any) -> Calcium:
    """Every part, with a mild start for each. `starting_points` adds what the trace says."""
    noise, rhythm = start.noise_of(dff), start.rhythm_of(dff, frame_rate)
    ripple: Any = {"ripple_std": noise / 2, "ripple_frequency": rhythm, "ripple_time": 1.0}
    return Calcium(
        step=step,
        amplitude=3 * noise,
        tau=max(1.0, 2 * step),
        baseline=start.baseline_of(dff),
        obs_std=noise,
        calcium_std=0.2,
        rate=0.5,
        stimulus_filter=stimulus_filter,
        history_weights=0.0,
        history_times=max(_BURST_TIME, step),
        max_spikes=min(math.ceil(_FASTEST_FIRING * step) + 1, _MOST_SPIKES),
        burst=0.1,
        amplitude_std=0.2,
        rise=0.03,
        hill=1.5,
        half_saturation=30.0,
        noise_slope=0.02 * noise,
        drift_std=0.3 * noise,
        shift_std=_SHIFT * noise,
        shift_rate=0.01,
        **(ripple if rhythm else {}),
    )
