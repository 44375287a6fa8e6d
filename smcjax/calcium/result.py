"""What `infer_spikes` returns."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from smcjax.calcium.traces import Trace
from smcjax.core.frames import BAND, require_pandas
from smcjax.core.series import position
from smcjax.learn.result import Fit

_COLUMNS = "dff", "spikes", "spikes_std", "calcium", "calcium_low", "calcium_high", "baseline"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Neuron:
    """One neuron's spikes. Each array has a row for each frame, gaps included.

    Attributes:
        dff: the trace as it was given.
        spikes, spikes_std: the mean and standard deviation of the count since the frame before.
        spikes_by_step: `(T, steps_per_frame)` that mean, divided among the frame's steps.
        calcium: the trace without its noise, in the units of `dff` and with its baseline.
        calcium_low, calcium_high: a 90% band around it.
        baseline: the part of `calcium` that is not the indicator's response.
        collapsed: where one particle took nearly all the weight, so that the spreads are too small.
        fit: the parameters. Its status is `settled` if all went well.
    """

    dff: np.ndarray
    spikes: np.ndarray
    spikes_std: np.ndarray
    spikes_by_step: np.ndarray
    calcium: np.ndarray
    calcium_low: np.ndarray
    calcium_high: np.ndarray
    baseline: np.ndarray
    frame_rate: float
    fit: Fit
    _index: Any = None
    collapsed: Any = False

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each frame, on the trace's own index or on seconds."""
        pandas, index = require_pandas(), self._index
        if index is None:
            index = pandas.Index(np.arange(len(self.dff)) / self.frame_rate, name="seconds")
        return pandas.DataFrame({name: getattr(self, name) for name in _COLUMNS}, index)

    def __repr__(self) -> str:
        return (
            f"Neuron({self.spikes.sum():.1f} expected spikes in {len(self.dff):,} frames at "
            f"{self.frame_rate:g} Hz; {self.fit._status.value})"
        )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Population:
    """Several neurons. `population[i]` or `population[name]` is a `Neuron`.

    A neuron's arrays can be read here too, stacked with neurons first and padded with NaN.
    """

    names: tuple[Any, ...] | None
    _neurons: tuple[Neuron, ...]

    def __len__(self) -> int:
        return len(self._neurons)

    def __getitem__(self, which: Any) -> Neuron:
        return self._neurons[position(which, self.names, len(self))]

    def __iter__(self) -> Iterator[Neuron]:
        return iter(self._neurons)

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in (*_COLUMNS, "spikes_by_step", "collapsed"):
            raise AttributeError(f"A Population has no {name}. Pick a neuron first, as in [0].")
        arrays = [getattr(neuron, name) for neuron in self]
        stack = np.full((len(self), *max(a.shape for a in arrays)), np.nan)
        for row, array in zip(stack, arrays, strict=True):
            row[: len(array)] = array
        return stack

    def to_pandas(self) -> Any:
        """Every neuron's DataFrame, one below the other."""
        keys = list(self.names or range(len(self)))
        return require_pandas().concat([a.to_pandas() for a in self], keys=keys, names=["neuron"])

    def __repr__(self) -> str:
        return f"Population({len(self):,} neurons)"


def summarize(trace: Trace, frame_rate: float, fit: Fit, posterior: Any) -> Neuron:
    """From the posterior of the steps, which may be padded, to a row for each frame."""

    def by_frame(steps: Any) -> np.ndarray:
        return np.asarray(steps)[: len(trace.y)].reshape(len(trace.dff), -1, *steps.shape[1:])

    mean, std, draws = (
        by_frame(a["spikes"]) for a in (posterior.mean, posterior.std, posterior.particles)
    )
    total = mean.sum(axis=1)
    # The steps' own moments are known sharply. Only their products come from the few whole paths.
    products = np.mean(draws.sum(axis=1) ** 2 - np.sum(draws**2, axis=1), axis=1)
    variance = np.sum(std**2 + mean**2, axis=1) + products - total**2
    least = total % 1 * (1 - total % 1)  # of any whole number with this mean
    clean, baseline = (by_frame(a)[:, -1] for a in _fluorescence(fit.model, posterior.particles))
    low, high = np.quantile(clean, BAND, axis=1)
    return Neuron(
        dff=trace.dff,
        spikes=total,
        spikes_std=np.sqrt(np.maximum(variance, least)),
        spikes_by_step=mean,
        calcium=clean.mean(axis=1),
        calcium_low=low,
        calcium_high=high,
        baseline=baseline.mean(axis=1),
        frame_rate=frame_rate,
        fit=fit,
        _index=trace.index,
        collapsed=by_frame(posterior.collapsed).any(axis=1),
    )


@jax.jit
def _fluorescence(model: Any, x: Any) -> Any:
    baseline = model.baseline + x.get("drift", 0 * x["calcium"])
    return baseline + model._signal(x.get("bound", x["calcium"])), baseline
