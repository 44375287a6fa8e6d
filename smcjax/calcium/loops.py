"""The compiled loops over time. Each takes one chunk of a trace, and so serves every length.

The filter is that of `particle.rao_blackwell.branching`, for this one model. An outcome is a number
of spikes or, one beyond the most, a shift of the baseline: the two never share a step.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.calcium import kalman
from smcjax.calcium.kalman import BOUND, DRIFT, Constants, State
from smcjax.core.program import program
from smcjax.particle.resampling import cumsum

CHUNK = 4096
_PIECE = 64  # on a CPU, XLA makes a loop one kernel only if what it writes is small


class Chunk(NamedTuple):
    """`CHUNK` steps, of which the first `count` are real. `start` is the number of the first."""

    y: Any
    stimulus: Any
    start: Any
    count: Any


class Filtered(NamedTuple):
    """For each step. The padding keeps each particle, and its weight.

    Attributes:
        kept: `(CHUNK, N)` each particle's branch, which is outcome * N + ancestor.
        weights: `(CHUNK, N)` normalised.
        ess: the effective size of the branches, before N of them were kept, if it was asked for.
    """

    increments: Any
    kept: Any
    weights: Any
    ess: Any


@program
def branch(k: Constants, before: Any, chunk: Chunk, uniforms: Any, most: int, has_ess: bool) -> Any:
    """The particles and their log-weights after a chunk, and what is `Filtered` in it."""
    size, outcomes = len(before[1]), np.arange(most + 2)[:, None]
    drives, powers = _drives(k, chunk), (2, 4) if has_ess else ()

    def step(particles: Any, t: Array) -> Any:
        state, log_weights = particles
        now, y = kalman.at_step(k, chunk.start + t == 0), chunk.y[t]
        state, events = kalman.predict(now, state), _events(outcomes, most)
        branches = log_weights + kalman.log_prior(now, state, drives[t], *events, most)
        branches += kalman.innovation(now, kalman.kicked(now, state, *events), y).log_density
        top = functools.reduce(jnp.maximum, branches).max()
        shares = jnp.exp((branches - top) / 2)
        kept, spacing = _systematic(shares.ravel(), uniforms[t], size)
        outcome, ancestor = divmod(kept.astype(jnp.uint32), size)  # signs would slow each gather
        spikes, shift = _events(outcome, most)
        state = jax.tree.map(lambda a: _pick(a, ancestor), state)
        state = kalman.kicked(now, state, spikes, shift)
        state = kalman.update(state, kalman.innovation(now, state, y))
        log_weights = (_pick(branches.ravel(), kept) - top) / 2
        row = top, spacing, kept, log_weights, [sum(shares**n) for n in powers]
        return (kalman.remembering(k, state, spikes), log_weights), row

    padding = (
        0.0,
        1.0,
        np.arange(size, dtype=np.int32),
        np.ones(size),
        [np.ones(size) for _ in powers],
    )
    after, rows = _scan(step, before, chunk.count, padding)
    top, spacing, kept, log_weights, sums = rows
    weights = jnp.exp(jnp.where(jnp.arange(CHUNK)[:, None] < chunk.count, log_weights, after[1]))
    mass = weights.sum(axis=1)
    growth = jnp.diff(jnp.log(mass), prepend=jnp.log(jnp.exp(before[1]).sum()))
    ess = sums[0].sum(axis=1) ** 2 / sums[1].sum(axis=1) if has_ess else None
    return after, Filtered(top + jnp.log(spacing) + growth, kept, weights / mass[:, None], ess)


@program
def trace_back(particle: Array, kept: Array) -> tuple[Array, Array]:
    """A particle's ancestor before the chunk, and the outcomes on the way."""

    def retreat(particle: Array, t: Array) -> tuple[Array, Array]:
        outcome, ancestor = jnp.divmod(kept[t, particle], kept.shape[1])
        return ancestor, outcome

    return jax.lax.scan(retreat, particle, jnp.arange(CHUNK), reverse=True)


@program
def compare(k: Constants, before: State, chunk: Chunk, path: Array, most: int) -> Any:
    """Several models along one path of outcomes, by the terms of log p(path, y).

    Returns:
        The state after the chunk; each model's sum of terms, less the first model's; and the sum
        of the outer products of those differences.
    """
    drives = _drives(k, chunk)

    def step(state: State, t: Array) -> Any:
        prior = kalman.log_prior(k, state, drives[t], *_events(path[t], most), most)
        state, new, _ = _along(k, state, chunk.start + t, chunk.y[t], path[t], most)
        return state, (prior, new.log_density)

    after, rows = _scan(step, before, chunk.count, tuple(np.zeros((2, len(k.retained)))))
    terms = jnp.concatenate(rows)
    terms -= terms[:, :1]
    return after, terms.sum(axis=0), terms.T @ terms


@program
def smooth(k: Constants, before: State, later: Any, chunk: Chunk, paths: Array, most: int) -> Any:
    """One model along several paths, by the modified Bryson-Frazier smoother.

    Args:
        later: the gradient `(n, paths)` and the negated curvature `(n, n, paths)` of the later
            frames' log-density, by the mean of the chunk's last state.

    Returns:
        The state after the chunk; `later` for the chunk before; and for each step and path the
        baseline, and the mean and variance of the baseline plus the response.
    """
    indices, eye = range(len(before.mean)), np.eye(len(before.mean))
    move = jnp.stack(kalman.moved(k, list(eye)))[..., None]

    def advance(state: State, row: Any) -> Any:
        t, y, outcomes = row
        state, new, with_frame = _along(k, state, t, y, outcomes, most)
        cov = jnp.array([[state.entry(i, j) for j in indices] for i in indices])
        return state, (jnp.stack(state.mean), cov, new, jnp.stack(with_frame) * new.precision)

    def retreat(later: Any, row: Any) -> Any:
        (gradient, curvature), (mean, cov, new, gain) = later, row
        mean += (cov * gradient).sum(axis=1)
        signal, slope = kalman.response(k, mean[BOUND])
        spread, baseline = slope * cov[BOUND] + cov[DRIFT], k.baseline + mean[DRIFT]
        variance = slope * spread[BOUND] + spread[DRIFT]
        variance -= (spread[:, None] * curvature * spread).sum(axis=(0, 1))
        reads = eye[:, BOUND, None] * new.slope + eye[before.disturbances].sum(axis=0)[:, None]
        reads = (reads[:, None] * move).sum(axis=0)
        onward = move - gain[:, None] * reads
        gradient = (onward * gradient[:, None]).sum(axis=0) + reads * new.surprise * new.precision
        half = (curvature[:, :, None] * onward).sum(axis=1)
        curvature = (onward[:, :, None] * half[:, None]).sum(axis=0)
        curvature += reads[:, None] * reads * new.precision
        return (gradient, curvature), (baseline, baseline + signal, jnp.maximum(variance, 0))

    after, rows = jax.lax.scan(advance, before, (chunk.start + jnp.arange(CHUNK), chunk.y, paths))
    return after, *jax.lax.scan(retreat, later, rows, reverse=True)


def _along(k: Constants, state: State, t: Array, y: Array, outcome: Array, most: int) -> Any:
    """The state after a known outcome, the innovation, and their covariance."""
    k, (spikes, shift) = kalman.at_step(k, t == 0), _events(outcome, most)
    state = kalman.kicked(k, kalman.predict(k, state), spikes, shift)
    new = kalman.innovation(k, state, y)
    after = kalman.remembering(k, kalman.update(state, new), spikes)
    return after, new, kalman.cross(state, new.slope)


def _events(outcome: Any, most: int) -> tuple[Array, Array]:
    return jnp.where(outcome > most, 0, outcome).astype(float), outcome > most


def _drives(k: Constants, chunk: Chunk) -> Array:
    return (chunk.stimulus[:, :, None] * k.stimulus_filter).sum(axis=1)


def _systematic(shares: Array, uniform: Array, size: int) -> tuple[Array, Array]:
    """The indices of evenly spaced points, and their spacing. Counting beats a search."""
    running = cumsum(shares)
    spacing = running[-1] / size
    points = (np.arange(size) + uniform) * spacing
    passed = sum((row[:, None] <= points).astype(jnp.int32) for row in running.reshape(-1, 16))
    return jnp.minimum(jnp.sum(passed, axis=0, dtype=jnp.int32), len(shares) - 1), spacing


def _pick(values: Array, indices: Array) -> Array:
    return values.at[..., indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _scan(step: Callable[..., Any], carry: Any, count: Array, padding: Any) -> Any:
    """A scan over the first `count` steps of a chunk. The later rows are `padding`."""

    def piece(carry: Any, start: Array) -> Any:
        def advance(t: Array, both: Any) -> Any:
            carry, row = step(both[0], start + t)
            write = functools.partial(jax.lax.dynamic_update_index_in_dim, index=t, axis=0)
            return carry, jax.tree.map(write, both[1], row)

        rows = jax.tree.map(lambda a: jnp.repeat(jnp.asarray(a)[None], _PIECE, axis=0), padding)
        return jax.lax.fori_loop(0, jnp.minimum(count - start, _PIECE), advance, (carry, rows))

    carry, rows = jax.lax.scan(piece, carry, jnp.arange(0, CHUNK, _PIECE, dtype=count.dtype))
    return carry, jax.tree.map(lambda a: a.reshape(CHUNK, *a.shape[2:]), rows)
