"""A pass of any form over a `System`, with the diffuse start integrated out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.linalg import matmul
from smcjax.core.posterior import first_bad_step, total_log_likelihood
from smcjax.core.types import take
from smcjax.gaussian import diffuse, square_root
from smcjax.gaussian.covariance import priors, shift
from smcjax.gaussian.diffuse import Belief, Directions
from smcjax.gaussian.regression import Coefficients
from smcjax.gaussian.system import Affine, Pass, System
from smcjax.gaussian.update import Innovation, predict, whitener

Form = Callable[[System], Pass]


class Result(NamedTuple):
    """`lag_one_cov` is `(T - 1, D, D)` if the pass was a smoother."""

    states: Belief
    lag_one_cov: Array | None
    log_likelihood: Array
    first_bad_step: Array


def log_likelihood(
    form: Form, system: System, flat: Directions
) -> tuple[Array, Coefficients | None]:
    """With the posterior of the diffuse components."""
    if not flat:
        return total_log_likelihood(form(system).innovation.log_density()), None
    given, _, columns = _given_start(form, system, flat)
    start, total, _ = _integrated(given, columns)
    return total, start


def run(form: Form, system: System, flat: Directions) -> Result:
    """Filter or smooth."""
    if not flat:
        given = form(system)
        terms = given.innovation.log_density()
        lag_one_cov = None if given.lag_one_cov is None else given.lag_one_cov[:-1]
        states = Belief(given.mean, given.cov)
        return Result(states, lag_one_cov, total_log_likelihood(terms), first_bad_step(terms))

    given, slopes, columns = _given_start(form, system, flat)
    start, total, bad = _integrated(given, columns)
    if given.lag_one_cov is None:
        starts = diffuse.running(columns[..., 0], columns[..., 1:])
        states = jax.vmap(diffuse.spread)(starts, given.mean, given.cov, slopes)
        return Result(states, None, total, bad)
    states = jax.vmap(diffuse.spread, (None, 0, 0, 0))(start, given.mean, given.cov, slopes)
    roots = jax.vmap(matmul, (0, None))(slopes, start.root)
    shared = jax.vmap(matmul)(roots[:-1], roots[1:].mT)
    return Result(states, given.lag_one_cov[:-1] + shared, total, bad)


def sample(system: System, flat: Directions, key: Array, num_paths: int) -> Array:
    """`(num_paths, T, D)` posterior paths. NaN after a failure, and where a state is diffuse."""
    path_key, start_key = jax.random.split(key)
    result = run(square_root.smooth, system, flat)
    paths = result.states.mean + square_root.deviations(proper(system, flat), path_key, num_paths)
    if result.states.flat is not None:
        given, slopes, columns = _given_start(square_root.smooth, system, flat)
        start, _, _ = _integrated(given, columns)
        draws = matmul(start.root, jax.random.normal(start_key, (len(flat), num_paths)))
        paths += jnp.einsum("tdk,kn->ntd", slopes, draws, precision="highest")
        paths = jnp.where(jnp.any(result.states.flat, axis=2), jnp.nan, paths)
    return jnp.where(result.first_bad_step < 0, paths, jnp.nan)


def predictions(system: System, flat: Directions, filtered: Belief) -> tuple[Belief, Array]:
    """Each observation given the earlier ones, and the `(T, D, M)` gains: NaN while diffuse."""

    def ahead(move: Affine, observation: Affine, y: Array, state: Belief) -> tuple[Belief, Array]:
        mean, cov = predict(state.mean, state.cov, *observation)
        growth = diffuse.through(observation.matrix, state.flat)
        whiten, _ = whitener(cov, ~jnp.isnan(y))
        gain = matmul(matmul(whiten, matmul(observation.matrix, state.cov)).T, whiten)
        if growth is not None:
            gain = jnp.where(jnp.any(jnp.any(growth, axis=1) & ~jnp.isnan(y)), jnp.nan, gain)
        return Belief(mean, cov, growth), gain

    states = Belief(*priors(proper(system, flat), filtered.mean, filtered.cov))
    if flat:
        moved = system.map(lambda move, _, y, a: diffuse.through(move.matrix, a), filtered.flat)
        states = states._replace(flat=shift(flat.matrix, moved))
    return system.map(ahead, states)


def proper(system: System, flat: Directions) -> System:
    """The system given the diffuse part of its start."""
    if not flat:
        return system
    first = system.transition.row(0), system.observation.row(0)
    return system._replace(initial_cov=diffuse.stand_in(system.initial_cov, flat, *first))


def _given_start(form: Form, system: System, flat: Directions) -> tuple[Pass, Array, Array]:
    """A pass with δ at 0, the `(T, D, K)` slopes of its means, and its `diffuse.overall` columns.

    A slope is the mean of the same system without its offsets and with data of 0.
    """
    system, (_, drift, _), (_, level, _) = (
        proper(system, flat),
        system.transition,
        system.observation,
    )

    def of_column(is_mean: Any, direction: Any) -> Pass:
        return form(
            system._replace(
                initial_mean=jnp.where(is_mean, system.initial_mean, direction),
                transition=system.transition._replace(offset=is_mean * drift),
                observation=system.observation._replace(offset=jnp.where(is_mean, level, system.y)),
            )
        )

    axes = Pass(-1, None, Innovation(-1, -1, -1), None)  # type: ignore[arg-type]
    directions = np.diag(flat.scales)[[0, *np.flatnonzero(flat.mask)]]
    both = jax.vmap(of_column, out_axes=axes)(np.arange(len(directions)) == 0, directions)
    given = both._replace(mean=both.mean[..., 0], innovation=take(both.innovation, (..., 0)))
    return given, both.mean[..., 1:], both.innovation.white


def _integrated(given: Pass, columns: Array) -> tuple[Coefficients, Array, Array]:
    """δ, the log-likelihood, and the first bad step."""
    log_scale = given.innovation.log_scale()
    start, total = diffuse.overall(columns, log_scale)
    terms = jax.lax.stop_gradient(log_scale + 0 * jnp.sum(columns[..., 0], axis=1))
    bad = first_bad_step(terms)
    return start, jnp.where(bad < 0, total, total_log_likelihood(terms)), bad
