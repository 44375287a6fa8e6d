"""What a concrete linear model's values rule out: a form of the filter, a precision, or EM."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.control import namespace, on_host
from smcjax.core.linalg import diagonal, matmul
from smcjax.core.model import Model
from smcjax.core.padding import padded_model, padded_series
from smcjax.core.program import now, program
from smcjax.core.series import Series, over_series
from smcjax.core.transform import FixedMask, Transform, entry_names
from smcjax.core.types import PyTree, epsilon, is_concrete, take
from smcjax.gaussian.passes import proper
from smcjax.gaussian.structure import as_system, structure
from smcjax.gaussian.system import Affine, System
from smcjax.gaussian.update import decorrelate, is_singular, negligible, predict_cov


def singular_noise(model: Model, series: Series, form: str) -> str | None:
    """What the information or the parallel form would have to invert, and cannot."""
    initial, transition, observation, surprise = _at_any_step(_singularities, model, series)
    if form == "parallel":
        return "an observation's covariance given the state before it" if surprise else None
    names = "the first state's covariance", "the transition's noise", "the observation's noise"
    return next(
        (n for n, s in zip(names, (initial, transition, observation), strict=True) if s), None
    )


def vagueness(model: Model, series: Series) -> Any:
    """How many times the first state's variance exceeds the noise, in the worst channel.

    It is `None` if the whole start is diffuse.
    """
    found = structure(model, series)
    if len(found.diffuse) == found.state.size:
        return None
    if is_concrete((model, series)):
        return _vagueness(now(as_system, model, series.one()))
    return program(_vagueness)(as_system(*jax.lax.stop_gradient((model, series.one()))))


def _vagueness(system: System) -> Any:
    xp, system = namespace(system), on_host(system, float)
    move, seen = system.transition.row(0), system.observation.row(0)

    def variances(matrix: Array, cov: Array) -> Any:
        return xp.sum(matrix @ cov * matrix, axis=1)

    noise = variances(seen.matrix, move.cov) + xp.diag(seen.cov)
    vague = [variances(a, system.initial_cov) for a in (seen.matrix, seen.matrix @ move.matrix)]
    return xp.max(xp.maximum(*vague) / xp.where(noise > 0, noise, np.inf))


def em_obstacle(model: Model, series: Series, held: FixedMask) -> str | None:
    if not any(_at_any_step(_singularities, model, series)[:3]):
        return None
    stuck = _at_any_step(_stuck_entries, model, series, held)
    names = dict.fromkeys(name.split("[")[0] for name in np.array(entry_names(model))[stuck])
    return f"{', '.join(names)} acts where there is no noise" if names else None


def check_channels(model: Any, series: Series, held: FixedMask) -> None:
    y = on_host(series.y).reshape(-1, series.y.shape[-1])
    is_constant = (np.fmax.reduce(y) == np.fmin.reduce(y)) & (np.sum(~np.isnan(y), axis=0) > 1)
    is_free = ~np.diagonal(held["observation_cov"], 0, -2, -1).reshape(-1, y.shape[1]).all(axis=0)
    if (is_constant & is_free).any() and not is_constant.all():
        raise ValueError(
            f"Channel {np.argmax(is_constant & is_free)} of y is constant, so the likelihood grows "
            f"without bound as its variance goes to 0. Leave it out, or hold observation_cov fixed."
        )


def _at_any_step(function: Any, model: Model, series: Series, *rest: Any) -> Any:
    """A program's value on shapes that seldom depend on the length: two steps, if none differ."""
    if any(map(any, structure(model, series).varies)):
        return now(lambda: function(padded_model(model), padded_series(series), *rest))
    return now(function, model, Series(*take(on_host(series.one()[:2]), slice(2))), *rest)


@program
def _singularities(model: Model, series: Series) -> Array:
    def of_step(transition: Affine, observation: Affine, y: Array) -> Array:
        surprise = predict_cov(transition.cov, observation.matrix, observation.cov)
        return jnp.stack([is_singular(cov) for cov in (transition.cov, observation.cov, surprise)])

    def of_series(one: Series, _: None) -> Array:
        system = proper(as_system(model, one), structure(model, one).diffuse)
        return jnp.append(is_singular(system.initial_cov), system.map(of_step).any(axis=0))

    return over_series(of_series, series, None).any(axis=0)


@program
def _stuck_entries(model: Model, series: Series, held: FixedMask) -> Array:
    """EM cannot leave the set where the old model's noise-free relations hold."""
    transform, one = Transform(model, held), series.one()
    diffuse = structure(model, one).diffuse.mask

    def parts(system: System) -> PyTree:
        start = Affine(
            0 * system.initial_cov, jnp.where(diffuse, 0, system.initial_mean), system.initial_cov
        )
        moves, seen = system.map(lambda move, seen, _: (move, seen))
        return [jax.tree.map(lambda a: a[None], start), jax.tree.map(lambda a: a[:-1], moves), seen]

    def breaks(old: Affine, change: Affine) -> Array:
        unmix, inverse_std = decorrelate(
            old.cov, jnp.ones(len(old.cov), bool), negligible(diagonal(old.cov))
        )
        null = jnp.where(inverse_std[:, None] == 0, unmix, 0)
        changes = jnp.column_stack(change)
        return jnp.any(
            jnp.abs(matmul(null, changes))
            > epsilon() ** 0.5 * matmul(jnp.abs(null), jnp.abs(changes))
        )

    def is_stuck(axis: Array) -> Array:
        old, change = jax.jvp(
            lambda f: parts(as_system(transform.rebuild(f), one)), (transform.free,), (axis,)
        )
        return jnp.concatenate(
            [jax.vmap(breaks)(*pair) for pair in zip(old, change, strict=True)]
        ).any()

    stuck = jax.lax.map(is_stuck, jnp.eye(len(transform.free)))
    return jnp.zeros(len(entry_names(model)), bool).at[transform.entry].max(stuck)
