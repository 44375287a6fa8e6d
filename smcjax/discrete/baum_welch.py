"""The closed forms of an HMM's M-step. What has none is left out, for the autodiff M-step.

Each estimate is a ratio of expected sums. Gaussian sums are taken about the current means, so that
an offset in the data costs no digits. A state that is never visited keeps its parameters.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax import dist
from smcjax.core.linalg import cholesky, matmul, solve_lower, symmetrize
from smcjax.core.types import PyTree, epsilon
from smcjax.discrete.emissions import of_state


def normalized(counts: Array, old: Array, held: np.ndarray) -> Array:
    """The likeliest probabilities along the last axis, with the free entries' total unchanged."""
    visited = _is_visited(counts.sum(axis=-1, keepdims=True))
    counts = jnp.where(held, 0, counts)
    total = counts.sum(axis=-1, keepdims=True)
    room = jnp.where(held.any(axis=-1, keepdims=True), jnp.sum(~held * old, -1, keepdims=True), 1)
    return jnp.where(held | ~visited | (total == 0), old, room * _ratio(counts, total))


def _is_visited(weights: Array) -> Array:
    """Whether each state, along the first axis, has a share that is more than rounding."""
    return weights > epsilon() * weights.sum(axis=0)


def emission_statistics(emissions: Any, y: PyTree, probs: Array) -> PyTree:
    """Sums over time with the states first, or `None` for a family without a closed form."""
    if isinstance(emissions, dist.Joint):
        parts = emissions._plain.items()
        return {name: emission_statistics(part, y[name], probs) for name, part in parts}
    if type(emissions) not in _FAMILIES or getattr(emissions, "logits", None) is not None:
        return None
    summands = _FAMILIES[type(emissions)][0]

    def of_one(state: Array, weights: Array) -> PyTree:
        values = jax.vmap(summands, (None, 0))(of_state(emissions, state, probs.shape[1]), y)
        return jax.tree.map(lambda a: jnp.sum(a.T * weights, axis=-1).T, values)

    return jax.vmap(of_one)(jnp.arange(probs.shape[1]), probs.T)


def emission_estimates(
    emissions: Any, sums: PyTree, held: Mapping[str, np.ndarray], path: str = "emissions"
) -> dict[str, Array]:
    """The new arguments, by dotted name."""
    if sums is None:
        return {}
    if isinstance(emissions, dist.Joint):
        parts = [emission_estimates(emissions[n], sums[n], held, f"{path}.{n}") for n in sums]
        return {name: value for part in parts for name, value in part.items()}
    own = {name: held.get(f"{path}.{name}") for name in emissions._dynamic}
    estimates = _FAMILIES[type(emissions)][1](emissions, own, *sums)
    return {f"{path}.{name}": value for name, value in estimates.items()}


def _ratio(total: Array, weight: Array) -> Array:
    return total / jnp.where(weight > 0, weight, 1)


def _average(total: Array, weight: Array, old: Array, is_shared: bool | None = None) -> Array:
    """Σ total / Σ weight over the entries that share each entry of `old`."""
    total, weight = (jnp.where(_is_visited(weight), a, 0) for a in (total, weight))
    if old.ndim == 0 if is_shared is None else is_shared:
        total, weight = total.sum(axis=0, keepdims=True), weight.sum(axis=0, keepdims=True)
        rows = old[None]
    else:
        rows = old
    shape = rows.shape[:1] + (1,) * (total.ndim - rows.ndim) + rows.shape[1:]
    tied = tuple(axis for axis in range(1, total.ndim) if shape[axis] == 1)
    total, weight = (a.sum(axis=tied).reshape(old.shape) for a in (total, weight))
    return jnp.where(weight > 0, _ratio(total, weight), old)


def _seen(y: Array) -> tuple[Array, Array]:
    """1 where `y` is observed, and `y` with 0 elsewhere."""
    return jnp.isfinite(y).astype(float), jnp.where(jnp.isfinite(y), y, 0)


def _normal_sums(one: Any, y: Array) -> tuple[Array, ...]:
    seen, residual = _seen((jnp.log(y) if isinstance(one, dist.LogNormal) else y) - one.loc)
    return seen, residual, residual**2


def _normal(old: Any, held: Any, weight: Array, first: Array, second: Array) -> dict[str, Array]:
    if old.loc.shape != weight.shape and not held["loc"].all():
        return {}  # a shared mean depends on the new scales
    move = jnp.zeros_like(weight)
    if old.loc.shape == weight.shape:
        move = jnp.where(held["loc"], 0, _average(first, weight, move))
    squares = jnp.maximum(second - move * first, 0)
    return {
        "loc": old.loc if held["loc"].all() else old.loc + move,
        "scale": jnp.sqrt(_average(squares, weight, old.scale**2)),
    }


def _multivariate_sums(one: Any, y: Array) -> tuple[Array, ...]:
    """A missing component is one more latent variable, with its moments given the others."""
    if y.ndim > 1:
        return ()
    seen, residual = _seen(y - one.loc)
    factor = cholesky(jnp.where(seen[:, None] * seen > 0, one.cov, jnp.eye(len(y))))
    link = solve_lower(factor, seen[:, None] * one.cov)
    residual = jnp.where(seen > 0, residual, matmul(link.T, solve_lower(factor, residual)))
    unknown = (1 - seen[:, None]) * (1 - seen) * (one.cov - matmul(link.T, link))
    weight = seen.max()
    return weight, weight * residual, weight * (residual[:, None] * residual + unknown)


def _multivariate(old: Any, held: Any, *sums: Array) -> dict[str, Array]:
    is_held = held["loc"].all(axis=-1, keepdims=True)
    if not sums or (held["loc"] != is_held).any() or (old.loc.ndim == 1 and not is_held):
        return {}  # a shared or partly held mean depends on the new covariances
    weight, first, second = sums
    move = jnp.where(is_held | ~_is_visited(weight)[:, None], 0, _ratio(first, weight[:, None]))
    squares = symmetrize(second - move[:, :, None] * first[:, None])
    weights = jnp.broadcast_to(weight[:, None, None], squares.shape)
    return {
        "loc": old.loc if is_held.all() else old.loc + move,
        "cov": _average(squares, weights, old.cov, is_shared=old.cov.ndim == 2),
    }


def _count_sums(one: Any, y: Array) -> tuple[Array, ...]:
    seen, count = _seen(y)
    return seen * getattr(one, "total_count", 1), count


def _count(old: Any, held: Any, trials: Array, count: Array) -> dict[str, Array]:
    if isinstance(old, dist.Poisson):
        return {"rate": _average(count, trials, old.rate)}
    return {"probs": jnp.minimum(_average(count, trials, old.probs), 1)}


def _symbol_sums(one: Any, y: Array) -> tuple[Array, ...]:
    return ((y[..., None] == one._labels()).astype(float),)


def _symbol(old: Any, held: Any, counts: Array) -> dict[str, Array]:
    if counts.shape != old.probs.shape:
        return {}
    return {"probs": normalized(counts, old.probs, held["probs"])}


_FAMILIES: dict[type, tuple[Any, Any]] = {
    dist.Normal: (_normal_sums, _normal),
    dist.LogNormal: (_normal_sums, _normal),
    dist.MultivariateNormal: (_multivariate_sums, _multivariate),
    dist.Poisson: (_count_sums, _count),
    dist.Bernoulli: (_count_sums, _count),
    dist.Binomial: (_count_sums, _count),
    dist.Categorical: (_symbol_sums, _symbol),
}
