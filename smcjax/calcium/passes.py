"""Passes over one whole trace, a chunk at a time. Random numbers and sums are the host's."""

import copy
import threading
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from smcjax.calcium import kalman, loops
from smcjax.calcium.crew import Crew
from smcjax.calcium.kalman import Constants
from smcjax.calcium.loops import CHUNK, Chunk, Filtered
from smcjax.core.leaves import named_leaves
from smcjax.core.program import compile_ahead, program
from smcjax.particle.quality import is_collapsed
from smcjax.particle.rao_blackwell.marginals import outcome_probs
from smcjax.particle.weights import ParticleSet

Values = Mapping[str, np.ndarray]
"""The fields of one or more models, each of shape `(entries, models)`."""

WIDTH = 32  # the models that are compared at once, or a multiple
_FEW, _MANY = 32, 64  # particles, to learn and to smooth
_RUNS, _DRAWS_A_RUN = 16, 8
_MOST_HISTORY_NOISE = 0.01  # in spikes
_ROUNDING = 30
_compiling = threading.Lock()


def is_plain(model: Any) -> bool:
    """Whether these passes serve: they know no subclass's equations, and no noise in a history."""
    times = 0 if model.history_times is None else np.max(np.asarray(model.history_times))
    is_quiet = float(model.history_std) * np.sqrt(times / 2) < _MOST_HISTORY_NOISE
    return is_quiet and type(model).__module__ == "smcjax.calcium.model"


def values_of(model: Any) -> dict[str, np.ndarray]:
    return {a.name: np.asarray(a.value, float).reshape(-1, 1) for a in named_leaves(model)}


class Smoothed(NamedTuple):
    """The posterior, with a row for each step.

    Attributes:
        mean, std: of the spikes.
        spikes, clean, baseline: draws of the spikes, of the trace without its noise, and of its
            baseline, along the second axis. Only those of the spikes are whole paths.
    """

    log_likelihood: float
    mean: np.ndarray
    std: np.ndarray
    spikes: np.ndarray
    clean: np.ndarray
    baseline: np.ndarray
    collapsed: np.ndarray


class Passes:
    """One trace, for models with the parts of `like`."""

    def __init__(
        self,
        like: Any,
        y: np.ndarray,
        inputs: np.ndarray | None,
        seed: Any = 0,
        crew: Crew | None = None,
    ) -> None:
        self.y, self.most, self.is_seen = y, like.max_spikes, ~np.isnan(y)
        self._rng, self.crew = np.random.default_rng(seed), crew or Crew()
        self._dtype = jax.dtypes.canonicalize_dtype(float)
        frames = y[self.is_seen].astype(float)
        self._origin, self.unit = float(np.median(frames)), float(np.abs(np.diff(frames)).mean())
        width = 1 if like.stimulus_filter is None else like.stimulus_filter.size
        if like.stimulus_filter is None or inputs is None:
            inputs = np.zeros((len(y), width))
        self.stimulus = np.reshape(inputs, (len(y), width))
        scaled = _chunked((y.astype(float) - self._origin) / self.unit, np.nan)
        rows = zip(scaled, _chunked(self.stimulus), range(0, len(y), CHUNK), strict=True)
        self._chunks = jax.device_put(
            [Chunk(a, u, np.int32(t), np.int32(min(len(y) - t, CHUNK))) for a, u, t in rows]
        )

    def fork(self, crew: Crew | None = None) -> "Passes":
        """With random numbers of its own, so that it makes no difference when or where it runs."""
        other = copy.copy(self)
        (other._rng,), other.crew = self._rng.spawn(1), crew or self.crew
        return other

    def compile_learning(self, model: Any) -> None:
        values, path = values_of(model), np.zeros(CHUNK, np.int32)
        many = {name: a.repeat(WIDTH, axis=1) for name, a in values.items()}
        with _compiling:
            self._compile_filter(values, _FEW)
            k, state = self._start(many, WIDTH)
            compile_ahead(loops.compare, k, state, self._chunks[0], path, self.most)

    def compile_smoothing(self, model: Any, lag: int) -> None:
        values, paths = values_of(model), np.zeros((CHUNK, _RUNS), np.int32)
        k, state = self._start(values, _RUNS)
        kept = np.zeros((CHUNK * len(self._chunks), _MANY), np.int32)
        with _compiling:
            self._compile_filter(values, _MANY)
            compile_ahead(_marginals, kept, kept.astype(float), kept[:, 0] > 0, self.most, lag)
            later, chunk = _nothing_later(state), self._chunks[0]
            compile_ahead(loops.smooth, k, state, later, chunk, paths, self.most)

    def _compile_filter(self, values: Values, size: int) -> None:
        k, state = self._start(values, size)
        rest = self._chunks[0], np.zeros(CHUNK), self.most, size == _MANY
        compile_ahead(loops.branch, k, (state, np.zeros(size)), *rest)

    def merit(self, model: Any) -> float:
        """The log-likelihood, always from the same random numbers."""
        filtered = self._filter(values_of(model), _FEW, np.random.default_rng(0))
        return float(np.nan_to_num(self._increments(filtered).sum(), nan=-np.inf))

    def draw(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Each step's term of the log-likelihood, and a path of outcomes from the posterior."""
        filtered = self._filter(values, _FEW, self._rng)
        path = self._path(filtered)
        return self._increments(filtered), path

    def spikes(self, outcomes: np.ndarray) -> np.ndarray:
        return np.where(outcomes > self.most, 0, outcomes)

    def compare(self, values: Values, path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sums and the products of `loops.compare`, over the whole trace."""
        k, state = self._start(values, values["step"].shape[1])
        found = []
        for chunk, outcomes in zip(self._chunks, _chunked(path), strict=True):
            state, *parts = loops.compare(k, state, chunk, outcomes, self.most)
            found.append(parts)
        sums, products = (np.sum(a, axis=0, dtype=float) for a in zip(*found, strict=True))
        return sums, products

    def smooth(self, model: Any, lag: int) -> Smoothed:
        """From independent runs, each of which gives marginals of the spikes and one path."""
        values, length, is_seen = values_of(model), len(self.y), _chunked(self.is_seen).ravel()

        def run(own: Passes) -> tuple[Any, ...]:
            filtered = own._filter(values, _MANY, own._rng)
            whole = Filtered(*map(np.concatenate, zip(*filtered, strict=True)))
            probs = np.asarray(_marginals(whole.kept, whole.weights, is_seen, self.most, lag))
            ess = np.minimum(whole.ess, 1 / np.sum(whole.weights**2, axis=1))
            rows = probs[:length], np.asarray(is_collapsed(ess, _MANY))[:length]
            return own._path(filtered), own._increments(filtered).sum(), *rows

        runs = self.crew.map(run, [self.fork() for _ in range(_RUNS)])
        paths, estimates, marginals, collapsed = zip(*runs, strict=True)
        probs = np.sum(marginals, axis=0, dtype=float)
        counts = self.spikes(np.arange(self.most + 2))
        mean, squares = ((probs * counts**n).sum(axis=1) / _RUNS for n in (1, 2))
        outcomes = np.stack(paths, axis=1)
        return Smoothed(
            float(np.mean(estimates)),
            mean,
            np.sqrt(np.maximum(squares - mean**2, 0)),
            self.spikes(outcomes),
            *self._fluorescence(values, outcomes),
            collapsed=np.any(collapsed, axis=0),
        )

    def _fluorescence(self, values: Values, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        k, state = self._start(values, paths.shape[1])
        states, later, found = [state], _nothing_later(state), []
        rows = list(zip(self._chunks, _chunked(paths), strict=True))
        for row in rows[:-1]:
            states.append(loops.smooth(k, states[-1], later, *row, self.most)[0])
        for state, row in zip(states[::-1], rows[::-1], strict=True):
            _, later, moments = loops.smooth(k, state, later, *row, self.most)
            found.append(moments)
        baseline, mean, variance = (self._joined(a) for a in zip(*found[::-1], strict=True))
        noise = self._rng.normal(size=(*mean.shape, _DRAWS_A_RUN // 2))
        draws = mean[..., None] + np.sqrt(variance)[..., None] * np.dstack([noise, -noise])
        clean = draws.reshape(len(mean), -1)
        return self._origin + self.unit * clean, self._origin + self.unit * baseline.astype(float)

    def _start(self, values: Values, width: int) -> tuple[Constants, kalman.State]:
        self.crew.begin_pass()
        k = Constants.of(values, self._origin, self.unit)
        # Noise far below the first state's spread is lost to rounding, and the filter diverges.
        first = (values["amplitude"][0] / self.unit) ** 2 * k.initial_variance + k.shift_variance
        least = _ROUNDING * np.finfo(self._dtype).eps * first
        k = k._replace(noise_variance=np.maximum(k.noise_variance, least))
        return jax.tree.map(lambda a: a.astype(self._dtype), (k, kalman.before_first(k, width)))

    def _filter(self, values: Values, size: int, rng: np.random.Generator) -> list[Filtered]:
        k, state = self._start(values, size)
        particles, found = (state, np.zeros(size, self._dtype)), []
        for chunk in self._chunks:
            uniforms = rng.random(CHUNK).astype(self._dtype)
            particles, rows = loops.branch(k, particles, chunk, uniforms, self.most, size == _MANY)
            found.append(rows)
        return found

    def _increments(self, filtered: list[Filtered]) -> np.ndarray:
        scaled = self._joined([a.increments for a in filtered]).astype(float)
        return scaled - self.is_seen * np.log(self.unit)

    def _path(self, filtered: list[Filtered]) -> np.ndarray:
        running, found = np.cumsum(np.asarray(filtered[-1].weights)[-1]), []
        particle: Any = np.int32(np.sum(running[:-1] < self._rng.random()))
        for rows in filtered[::-1]:
            particle, outcomes = loops.trace_back(particle, rows.kept)
            found.append(outcomes)
        return self._joined(found[::-1])

    def _joined(self, chunks: Any) -> np.ndarray:
        return np.concatenate(chunks)[: len(self.y)]


@program
def _marginals(kept: Any, weights: Any, is_seen: Any, most: int, lag: int) -> Any:
    outcomes, ancestors = divmod(kept, kept.shape[1])
    history = ParticleSet.of((outcomes,), jax.numpy.log(weights))._replace(ancestors=ancestors)
    return outcome_probs(history, most + 2, is_seen, lag)


def _nothing_later(state: kalman.State) -> Any:
    zeros = np.zeros_like(state.mean)
    return zeros, zeros[:, None] * zeros


def _chunked(rows: np.ndarray, fill: float = 0) -> np.ndarray:
    widths = [(0, -len(rows) % CHUNK)] + [(0, 0)] * (rows.ndim - 1)
    return np.pad(rows, widths, constant_values=fill).reshape(-1, CHUNK, *rows.shape[1:])
