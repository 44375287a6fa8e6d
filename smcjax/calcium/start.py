"""Starting values from a trace.

The noise and the baseline come from robust statistics. The size and the decay of a transient do
not show in any one statistic of a neuron that bursts, so they are the likeliest on a coarse grid.
"""

import functools
import math
from collections.abc import Callable, Container, Iterable
from typing import Any

import jax
import numpy as np

from smcjax.calcium.crew import Crew
from smcjax.calcium.passes import Passes, is_plain
from smcjax.core.series import Panel
from smcjax.core.types import PyTree
from smcjax.inference import prepare, total_log_likelihood_of

_MEDIAN_CHANGE = 0.6745 * math.sqrt(2)  # between two standard normal values
_AT_REST = 0.2  # the quantile of a trace that stands for its baseline
_SMALLEST = 1.5  # amplitude, in standard deviations of the noise
_CALMEST = 2.0  # calcium noise in a second, in the same units
_INSTANT = 0.03  # a rise time, in steps
LINEAR = {"hill": 1.0, "half_saturation": 300.0}
_SEGMENT, _FEWEST_SEGMENTS, _AROUND = 4.0, 8, 8  # in seconds; and the frequencies beside a peak
_NEARBY: tuple[float, ...] = 0.5, 0.7, 1.0, 1.4, 2.0
_DECAYS = 0.15, 0.3, 0.6, 1.2, 2.4


def noise_of(y: np.ndarray) -> float:
    """The standard deviation of the noise, from a trace that is not constant."""
    changes = np.abs(np.diff(y[~np.isnan(y)]))
    return float(np.median(changes) / _MEDIAN_CHANGE or np.sqrt(np.mean(changes**2) / 2))


def baseline_of(y: np.ndarray) -> float:
    return float(np.nanquantile(y, _AT_REST))


def rhythm_of(dff: np.ndarray, frame_rate: float) -> float | None:
    """The frequency of a narrow peak in the spectrum, if there is one.

    The median over segments ignores the few that hold large transients.
    """
    width, seen = max(round(_SEGMENT * frame_rate), 64), np.flatnonzero(~np.isnan(dff))
    count = len(dff) // width
    if count < _FEWEST_SEGMENTS:
        return None
    segments = np.interp(np.arange(count * width), seen, dff[seen]).reshape(count, width)
    segments = (segments - segments.mean(axis=1, keepdims=True)) * np.hanning(width)
    power = np.median(np.abs(np.fft.rfft(segments)) ** 2, axis=0)
    around = np.median(np.lib.stride_tricks.sliding_window_view(power, 2 * _AROUND + 1), axis=1)
    peaks = power[_AROUND:-_AROUND] / np.where(around > 0, around, np.inf)
    if peaks.max() < max(3, 1 + 12 / math.sqrt(count)):  # a median has an error of 1.4 / √count
        return None
    return float((_AROUND + peaks.argmax()) * frame_rate / width)


def from_trace(
    model: Any, y: np.ndarray, inputs: PyTree, held: Container[str] = (), crew: Crew | None = None
) -> Any:
    """The likeliest of the model itself and its copies with values that suit the trace."""
    frames = y[~np.isnan(y)]
    if len(frames) < 2 or frames.min() == frames.max():
        return model
    noise, rest, merit = noise_of(y), baseline_of(y), functools.cache(merit_of(model, y, inputs))

    def likeliest(models: Iterable[Any]) -> Any:
        models = list(models)
        return models[np.argmax((crew or Crew()).map(merit, models))]

    def changed(one: Any, **values: Any) -> Any:
        free = {n: a for n, a in values.items() if getattr(one, n) is not None and n not in held}
        return one.replace(**free) if free else one

    scaled = {"obs_std": noise, "noise_slope": 0.02 * noise, "drift_std": 0.3 * noise}
    decays = [max(tau, 2 * float(model.step)) for tau in _DECAYS]
    best = changed(model, baseline=rest, tau=decays[2], **scaled)

    def sized(one: Any, amplitude: float) -> Any:
        """The calcium's own noise is in spikes, and must not grow with their size."""
        calmest = min(float(model.calcium_std), _CALMEST * noise / amplitude)
        return changed(one, amplitude=amplitude, calcium_std=calmest)

    doublings = max(math.ceil(math.log2((frames.max() - rest) / (_SMALLEST * noise) + 1)), 1)
    amplitudes = _SMALLEST * noise * 2.0 ** np.arange(doublings)
    nearby = _NEARBY
    if "amplitude" in held:
        amplitudes, nearby = np.array([float(model.amplitude)]), (1.0,)
    # On a clean trace, a wrong shape is best made up for by spikes of half the size.
    ideal = changed(best, rise=_INSTANT * float(model.step), drift_std=0.05 * noise, **LINEAR)
    shapes = [best] if ideal is best else [best, ideal]
    best = likeliest(sized(one, a) for one in shapes for a in amplitudes)
    best = likeliest(changed(best, tau=tau) for tau in decays)
    best = likeliest(sized(best, float(best.amplitude) * a) for a in nearby)
    return likeliest((best, model))


def merit_of(like: Any, y: np.ndarray, inputs: PyTree) -> Callable[[Any], float]:
    """The log-likelihood of a model with the parts of `like`, always from one key."""
    if is_plain(like):
        return Passes(like, y, inputs).merit

    def merit(model: Any) -> float:
        source = prepare(model, padded(y, inputs), None, jax.random.key(0), None).padded()
        return float(np.nan_to_num(total_log_likelihood_of(source), nan=-np.inf))

    return merit


def padded(y: np.ndarray, inputs: PyTree) -> Panel:
    """The trace at one of a few lengths, so that a population's traces share their programs."""
    extra = -len(y) % 2 ** max(len(y).bit_length() - 2, 0)
    if inputs is not None:
        inputs = np.pad(inputs, [(0, extra)] + [(0, 0)] * (inputs.ndim - 1), mode="edge")[None]
    panel = Panel(np.pad(y, (0, extra), constant_values=np.nan)[None], inputs)
    return panel.replace(lengths=np.array([len(y)]))
