"""A pass of any form over a `System`, with the diffuse start integrated out."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.linalg import matmul
from smcjax.core.posterior import first_bad_step, total_log_likelihood
from smcjax.gaussian import diffuse, square_root
from smcjax.gaussian.covariance import priors, shift
from smcjax.gaussian.diffuse import Belief
from smcjax.gaussian.system import Affine, Pass, System
from smcjax.gaussian.update import predict, whitener

Form = Callable[[System], Pass]


class Result(NamedTuple):
    """`lag_one_cov` is `(T - 1, D, D)` if the pass was a smoother."""

    states: Belief
    lag_one_cov: Array | None
    log_likelihood: Array
    first_bad_step: Array


def run(form: Form, system: System, flat: tuple[int, ...]) -> Result:
    """Filter or smooth. `flat` holds the indices of the diffuse components."""
    if not flat:
        given = form(system)
        terms = given.innovation.log_density()
        lag_one_cov = None if given.lag_one_cov is None else given.lag_one_cov[:-1]
        states = Belief(given.mean, given.cov)
        return Result(states, lag_one_cov, total_log_likelihood(terms), first_bad_step(terms))

    given, slopes, white_slopes = _given_start(form, system, flat)
    white = given.innovation.white
    start, rest = diffuse.overall(white, white_slopes)
    terms = given.innovation.log_scale() + 0 * jnp.sum(white, axis=1)
    total, bad = total_log_likelihood(terms), first_bad_step(terms)
    total += jnp.where(bad < 0, rest, 0)
    if given.lag_one_cov is None:
        starts = diffuse.running(white, white_slopes)
        states = jax.vmap(diffuse.spread)(starts, given.mean, given.cov, slopes)
        return Result(states, None, total, bad)
    states = jax.vmap(diffuse.spread, (None, 0, 0, 0))(start, given.mean, given.cov, slopes)
    roots = jax.vmap(matmul, (0, None))(slopes, start.root)
    shared = jax.vmap(matmul)(roots[:-1], roots[1:].mT)
    return Result(states, given.lag_one_cov[:-1] + shared, total, bad)


def sample(system: System, flat: tuple[int, ...], key: Array, num_paths: int) -> Array:
    """`(num_paths, T, D)` posterior paths. NaN after a failure, and where a state is diffuse."""
    path_key, start_key = jax.random.split(key)
    result = run(square_root.smooth, system, flat)
    paths = result.states.mean + square_root.deviations(proper(system, flat), path_key, num_paths)
    if result.states.flat is not None:
        given, slopes, white_slopes = _given_start(square_root.smooth, system, flat)
        start, _ = diffuse.overall(given.innovation.white, white_slopes)
        draws = matmul(start.root, jax.random.normal(start_key, (len(flat), num_paths)))
        paths += jnp.einsum("tdk,kn->ntd", slopes, draws, precision="highest")
        paths = jnp.where(jnp.any(result.states.flat, axis=2), jnp.nan, paths)
    return jnp.where(result.first_bad_step < 0, paths, jnp.nan)


def predictions(system: System, flat: tuple[int, ...], filtered: Belief) -> tuple[Belief, Array]:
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
        states = states._replace(flat=shift(diffuse.directions(moved.shape[1], flat), moved))
    return system.map(ahead, states)


def proper(system: System, flat: tuple[int, ...]) -> System:
    """The system given the diffuse part of its start."""
    if not flat:
        return system
    first = system.transition.row(0), system.observation.row(0)
    return system._replace(initial_cov=diffuse.stand_in(system.initial_cov, flat, *first))


def _given_start(form: Form, system: System, flat: tuple[int, ...]) -> tuple[Pass, Array, Array]:
    """A pass with the diffuse part at 0, and the slopes of its means and its white innovations."""
    system = proper(system, flat)
    given, slopes = diffuse.with_slopes(
        lambda mean: form(system._replace(initial_mean=mean)),
        system.initial_mean,
        diffuse.directions(len(system.initial_mean), flat),
    )
    return given, slopes.mean, slopes.innovation.residual * given.innovation.inverse_std[..., None]
