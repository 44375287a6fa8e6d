"""Spikes from fluorescence, in one call."""

import collections
import dataclasses
import math
import numbers
import warnings
from typing import Any

import jax
import numpy as np
from jax import Array

from smcjax.calcium import start, traces
from smcjax.calcium.model import Calcium
from smcjax.calcium.result import Neuron, Population, summarize
from smcjax.calcium.traces import Trace
from smcjax.core.checks import check_count, check_key
from smcjax.core.series import Panel
from smcjax.core.transform import Fixed
from smcjax.core.types import is_concrete, take
from smcjax.inference import smooth
from smcjax.learn.batch import fit_batch
from smcjax.learn.fit import fit
from smcjax.learn.result import Fit
from smcjax.learn.status import Status

_FASTEST_FIRING, _MOST_SPIKES = 90.0, 8  # in a second, and in a step
_BURST_TIME = 0.1
_FAINTEST = 0.2  # about the correlation with the true counts that the posterior expects
_HINDSIGHT, _LEAST_LAG = 0.6, 12  # of the smoother, in seconds and in frames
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
        progress: whether to show a bar. The default shows one on a terminal.

    Returns:
        A `Neuron`, or a `Population` of them.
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
    starts = {name: _model_for(a, frame_rate, step, model, fixed) for name, a in found.items()}
    lag = max(math.ceil(_HINDSIGHT * frame_rate), _LEAST_LAG)
    method = dataclasses.replace(next(iter(starts.values())).default_method(), lag=lag)
    held = "baseline" if model is None else fixed  # the drift's own start takes its place
    options = {"key": key, "method": method, "fixed": held, "progress": progress}
    fits = _fit_all(starts, found, **options)
    if not fixed:
        again = {
            n: start.with_larger_spikes(fits[n].model, a.y, a.inputs) for n, a in found.items()
        }
        again = {name: one for name, one in again.items() if one is not None}
        for name, one in _fit_all(again, found, **options).items():
            fits[name] = max(fits[name], one, key=lambda fit: fit.log_likelihood)
    neurons = {}
    for number, (name, trace) in enumerate(found.items()):
        panel, own_key = start.padded(trace.y, trace.inputs), jax.random.fold_in(key, number)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The particles collapsed")  # see `Neuron.collapsed`
            posterior = take(smooth(fits[name].model, panel, key=own_key, method=method).values, 0)
        neurons[name] = summarize(trace, frame_rate, fits[name], posterior)
    if doubts := [(name, doubt) for name, a in neurons.items() if (doubt := _doubt(a))]:
        name, doubt = doubts[0]
        which = "" if many is None else f" for {len(doubts)} of the neurons, first for {name!r}"
        warnings.warn(f"The spikes are in doubt{which}. {doubt}", stacklevel=2)
    if many is None:
        return neurons[0]
    return Population(tuple(found) if many[1] else None, tuple(neurons.values()))


def _fit_all(starts: dict[Any, Calcium], found: dict[Any, Trace], **options: Any) -> dict[Any, Fit]:
    """Neurons whose models have the same parts make one batch."""
    batches, fits = collections.defaultdict(list), {}
    for name, model in starts.items():
        batches[jax.tree.structure(model)].append(name)
    for names in batches.values():
        ys, inputs = ({n: getattr(found[n], part) for n in names} for part in ("y", "inputs"))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* did not converge")  # `_doubt` speaks for the fits
            if len(found) == 1:
                fits[names[0]] = fit(
                    *starts.values(), *ys.values(), inputs=inputs[names[0]], **options
                )
            else:
                batch = fit_batch({n: starts[n] for n in names}, Panel(ys, inputs), **options)
                fits.update(zip(names, batch, strict=True))
        if any(fits[name]._status is Status.INTERRUPTED for name in names):
            raise KeyboardInterrupt
    return fits


def _model_for(
    trace: Trace, frame_rate: float, step: float, given: Calcium | None, fixed: Fixed
) -> Calcium:
    weights = None if trace.inputs is None else np.zeros(trace.inputs.shape[1:])
    if given is None:
        if fixed:
            raise ValueError("fixed holds the values of `model`. Pass model=Calcium(...) with it.")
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


def _doubt(neuron: Neuron) -> str | None:
    one: Fit = neuron.fit
    if not (one.converged or one._status is Status.SETTLED):
        return f"The fit did not come to rest. {one.status}"
    if not neuron.spikes.var() > _FAINTEST**2 * np.mean(neuron.spikes_std**2):
        return "No transient stands out from the noise, so the counts are mostly the model's guess."
    frames = max(float(one.model.tau) * neuron.frame_rate / 2, 1)  # in effect, of one transient
    if one.model.amplitude * math.sqrt(frames) < one.model.obs_std:
        return "One spike is lost in the noise: the counts follow the activity, on an unsure scale."
    if len(dips := np.flatnonzero(traces.dropouts(neuron.dff))):
        return f"{len(dips)} frames, first {dips[0]}, lie far below the baseline and count as gaps."
    return None
