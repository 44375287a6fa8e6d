"""The square-root form, which subtracts no covariances and so loses half as many digits.

Every random vector is held as a matrix that multiplies independent standard normals. Given the
earlier observations, x[t] = a[t] + L[t] z[t] with z[t] standard normal. Gram-Schmidt on the rows
conditions on y[t], and then finds the next z. Carrying z[t] along as extra rows gives

    z[t] = shift + gain z[t + 1] + noise ε

given all the data. Smoothing and path sampling run down that chain. It inverts nothing and its
gains are contractions, so singular noise does it no harm.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.linalg import matmul, psd_cholesky, symmetrize
from smcjax.core.loops import short_scan
from smcjax.core.types import PyTree
from smcjax.gaussian.system import Affine, Pass, System, history
from smcjax.gaussian.update import Innovation, negligible, slack


class Updated(NamedTuple):
    """After an update, z = shift + spread ε and x = mean + factor ε, with ε of size M + D."""

    mean: Array
    factor: Array
    shift: Array
    spread: Array
    innovation: Innovation


class Link(NamedTuple):
    """One step of the backward chain, in which x = prior_mean + prior_factor z."""

    prior_mean: Array
    prior_factor: Array
    updated: Updated
    gain: Array
    noise: Array


def root(cov: Array) -> Array:
    return psd_cholesky(cov, strict=False)


def gram(factor: Array) -> Array:
    return matmul(factor, factor.T)


def update(mean: Array, factor: Array, observation: Affine, y: Array, past: Array) -> Updated:
    """Condition mean + factor z on y. `observation.cov` is a factor too."""
    size, seen = len(y), ~jnp.isnan(y)
    channels = jnp.concatenate([observation.cov, matmul(observation.matrix, factor)], axis=1)
    own = jnp.eye(factor.shape[1], channels.shape[1], size)
    floor = negligible(jnp.sqrt(jnp.sum(channels**2, axis=1) + past)) ** 2
    residual = jnp.where(seen, y - observation.offset - matmul(observation.matrix, mean), 0)
    rows, residual = jnp.concatenate([channels, own]), jnp.pad(residual, (0, len(own)))
    rows, residual, _, inverse_std = sweep(rows, residual, jnp.where(seen, floor, jnp.inf))
    surprise = jnp.where(seen, residual[:size], 0)
    innovation = Innovation(surprise, inverse_std, slack(y, observation.offset, floor))
    shift, spread = -residual[size:], rows[size:]
    return Updated(mean + matmul(factor, shift), matmul(factor, spread), shift, spread, innovation)


def advance(
    mean: Array, factor: Array, transition: Affine, spread: Array
) -> tuple[Array, Array, Array, Array]:
    """Move mean + factor ε. `transition.cov` is a factor too.

    Returns:
        The next mean and square factor, and `spread` ε as a gain on the next z and a noise factor.
    """
    size = len(mean)
    moved = jnp.concatenate([matmul(transition.matrix, factor), transition.cov], axis=1)
    rows = jnp.concatenate([moved, jnp.pad(spread, ((0, 0), (0, size)))])
    floor = negligible(jnp.sqrt(jnp.sum(moved**2, axis=1))) ** 2
    rows, _, loadings, _ = sweep(rows, jnp.zeros(len(rows)), floor)
    mean = matmul(transition.matrix, mean) + transition.offset
    return mean, loadings[:size], loadings[size:], rows[size:]


def filter(system: System) -> Pass:
    updated = _chain(system).updated
    return Pass(updated.mean, jax.vmap(gram)(updated.factor), updated.innovation)


def smooth(system: System) -> Pass:
    def step(later: PyTree, link: Link) -> PyTree:
        next_mean, next_cov, next_factor = later
        factor, cross = link.prior_factor, matmul(link.gain, next_cov)
        mean = link.updated.shift + matmul(link.gain, next_mean)
        cov = gram(link.noise) + matmul(cross, link.gain.T)
        return (mean, cov, factor), (
            link.prior_mean + matmul(factor, mean),
            symmetrize(matmul(matmul(factor, cov), factor.T)),
            matmul(matmul(factor, cross), next_factor.T),
        )

    chain, eye = _chain(system), jnp.eye(len(system.initial_mean))
    mean, cov, lag_one_cov = jax.lax.scan(step, (0 * eye[0], eye, eye), chain, reverse=True)[1]
    return Pass(mean, cov, chain.updated.innovation, lag_one_cov)


def deviations(system: System, key: Array, num_paths: int) -> Array:
    """`(num_paths, T, D)` posterior paths, less the posterior mean. Padding changes no draw."""

    def step(later: Array, row: tuple[Array, Array, Link]) -> tuple[Array, Array]:
        t, moves, link = row
        noise = jnp.concatenate([link.noise, link.gain], axis=1)
        last = jnp.pad(link.updated.spread, ((0, 0), (0, 2 * size)))
        fresh = jax.random.normal(jax.random.fold_in(key, t), (noise.shape[1] - size, num_paths))
        z = matmul(jnp.where(moves, noise, last), jnp.concatenate([fresh, later]))
        return z, matmul(link.prior_factor, z)

    size, t = len(system.initial_mean), jnp.arange(len(system.y))
    moves = t < t[-1] if system.moves is None else system.moves
    rows = t, moves, _chain(system)
    paths = jax.lax.scan(step, jnp.zeros((size, num_paths)), rows, reverse=True)[1]
    return jnp.moveaxis(paths, 2, 0)


def _chain(system: System) -> Link:
    def step(
        prior: tuple[Array, Array], transition: Affine, observation: Affine, y: Array
    ) -> tuple[tuple[Array, Array], Link]:
        past = history(observation.with_cov(gram), system.initial_cov)
        new = update(*prior, observation, y, past)
        mean, factor, gain, noise = advance(new.mean, new.factor, transition, new.spread)
        return (mean, factor), Link(*prior, new, gain, noise)

    factored = system._replace(
        transition=system.transition.with_cov(root), observation=system.observation.with_cov(root)
    )
    return factored.scan(step, (system.initial_mean, root(system.initial_cov)))


def sweep(rows: Array, values: Array, floor: Array) -> tuple[Array, Array, Array, Array]:
    """Take each of the first `len(floor)` rows out of the later ones, by modified Gram-Schmidt.

    A row whose squared length has fallen to its floor is skipped. `values` has an entry for each
    row, and goes through the same subtractions.

    Returns:
        What is left of the rows and the values, each row's loading on each direction taken out,
        and one over the length of each direction's own row, or 0 if it was skipped.
    """
    index = jnp.arange(len(rows))

    def project(left: tuple[Array, Array], k: Array) -> PyTree:
        rows, values = left
        squared = jnp.sum(rows[k] ** 2)
        skip = squared <= floor[k]
        length = jnp.sqrt(jnp.where(skip, 1, squared))
        direction, inverse = jnp.where(skip, 0, rows[k] / length), jnp.where(skip, 0, 1 / length)
        loading = jnp.where(index >= k, matmul(rows, direction), 0)
        taken = jnp.where(index > k, loading, 0)
        rows, values = rows - taken[:, None] * direction, values - taken * (values[k] * inverse)
        return (rows, values), (loading, inverse)

    (rows, values), (loadings, inverse) = short_scan(project, (rows, values), index[: len(floor)])
    return rows, values, loadings.T, inverse
