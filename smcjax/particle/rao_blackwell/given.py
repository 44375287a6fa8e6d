"""The extended Kalman filter along one path of the known parts, whose leaves have time first."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.model import Model
from smcjax.core.series import Series
from smcjax.core.steps import Step
from smcjax.core.types import PyTree, prepend, select, take
from smcjax.gaussian import passes
from smcjax.gaussian.covariance import Moments
from smcjax.gaussian.diffuse import Directions
from smcjax.gaussian.marginals import flatten
from smcjax.gaussian.structure import flat_series
from smcjax.gaussian.system import System
from smcjax.gaussian.update import predict_cov, update
from smcjax.particle.rao_blackwell import scalars
from smcjax.particle.rao_blackwell.parts import Known, Parts, log_prior_terms
from smcjax.particle.rao_blackwell.scalars import apart, together


def step_terms(model: Model, series: Series, path: Known) -> Array:
    """`(2, T)` log p(known[t] | known[t - 1]) and log p(y[t] | y[:t], path); 0 in the padding."""
    seen = jnp.where(
        series.is_real(jnp.arange(series.num_steps)), _forward(model, series, path)[0], 0
    )
    return jnp.stack([log_prior_terms(Parts.mixture, model, series, path), seen])


def sample(model: Model, series: Series, path: Known, key: Array, count: int) -> PyTree:
    """Whole states along the path, with leaves `(T, count, ...)`."""
    _, moves, seen = _forward(model, series, path)
    onward = jax.tree.map(lambda a: jnp.roll(a, -1, axis=0), moves)
    system = System(moves.offset[0], moves.cov[0], onward, seen, *flat_series(series))
    flat = passes.sample(system, Directions(), key, count).swapaxes(0, 1)
    known = jax.tree.map(lambda a: jnp.repeat(a[:, None], count, axis=1), path)
    return known | Parts.mixture(Step.of(model, series, 0)).layout.unflatten(flat)


def _forward(model: Model, series: Series, path: Known) -> Any:
    """On whole matrices: derivatives of the filter's separate scalars compile to far more code."""

    def advance(previous: Moments | None, t: Array) -> tuple[Moments, Any]:
        parts, known = Parts.mixture(Step.of(model, series, t)), take(path, t)
        if previous is None:
            move = scalars.move(parts, None, known)
            cov = together(move.cov)
        else:
            move = scalars.move(parts, take(path, t - 1), known, apart(previous[0]))
            cov = predict_cov(previous[1], together(move.matrix), together(move.cov))
        seen = scalars.observation(parts, known, move.value).as_affine()
        mean, cov, log_density = update(together(move.value), cov, *seen, flatten(parts.step.y))
        moments = mean, cov
        if previous is not None and series.length is not None:
            moments = select(series.is_real(t), moments, previous)
        return moments, (log_density, move.as_affine(), seen)

    moments, first = advance(None, jnp.asarray(0))
    return prepend(first, jax.lax.scan(advance, moments, jnp.arange(1, series.num_steps))[1])
