"""The particle log-likelihood's derivatives, which are not those of the filter's arithmetic.

They are those of log mean exp(terms - their present values), with the draws held still. The first
is Fisher's identity and the second is Louis's.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import logsumexp

from smcjax.core.control import in_any_series
from smcjax.core.leaves import named_leaves
from smcjax.core.model import Model
from smcjax.core.past import is_past
from smcjax.core.series import Series
from smcjax.gaussian.rank import lacks_noise
from smcjax.particle import score


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_likelihood(method: Any, model: Model, series: Series, key: Array) -> Array:
    return method.unflagged_estimate(model, series, key)


@functools.partial(log_likelihood.defjvp, symbolic_zeros=True)
def _change(method: Any, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    """Where a traced scale may be 0, its value chooses. Disturbances can serve a whole `vmap`."""
    if method._if_noise_free is None:
        return _score(method, primals, tangents)
    return jax.lax.cond(
        in_any_series(lacks_noise(*primals[:2])),
        lambda: _score(method._if_noise_free, primals, tangents),
        lambda: _score(method, primals, tangents),
    )


def _score(method: Any, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    model, series, key = primals
    (values, structure), changes = jax.tree.flatten((model, series)), jax.tree.leaves(tangents[:2])
    moving = _moving(method, model, series, changes)
    method.check_history(model, series)
    still = jax.lax.stop_gradient(values)
    estimate, draws, _ = method.draw(*jax.tree.unflatten(structure, still), key)

    def surrogate(moved: list[Array]) -> Array:
        new = dict(enumerate(still)) | dict(zip(moving, moved, strict=True))
        terms = method.terms(*jax.tree.unflatten(structure, new.values()), draws)
        rise = logsumexp(terms - jax.lax.stop_gradient(terms)) - math.log(len(terms))
        return rise * jnp.where(jnp.isfinite(estimate), 1, jnp.nan)

    rise, slope = jax.jvp(
        surrogate, ([values[n] for n in moving],), ([changes[n] for n in moving],)
    )
    return estimate + jnp.where(jnp.isfinite(rise), rise - jax.lax.stop_gradient(rise), 0), slope


def _moving(method: Any, model: Model, series: Series, changes: list[Any]) -> list[int]:
    """The leaves to differentiate. A declared constant that moves an edge stays constant."""
    leaves, edges = named_leaves(model), score.moving_edges(method, model, series)
    names = [leaf.name for leaf in leaves] + ["y"] * len(jax.tree.leaves(series.y))
    names += ["inputs"] * (len(changes) - len(names))
    constants = {leaf.name for leaf in leaves if not (leaf.fitted or is_past(leaf))} & edges
    moving = [
        number
        for number, change in enumerate(changes)
        if not isinstance(change, SymbolicZero) and names[number] not in constants
    ]
    if moved := sorted({names[number] for number in moving} & edges):
        raise ValueError(
            f"{score.refusal(moved)}. Differentiate with respect to the other parameters only, as "
            f"with smc.unconstrain(model, fixed={moved})."
        )
    return moving
