"""Whether a Gaussian transition jumps as the state moves, which no derivative shows.

Its trace can prove that it does not, and bisection that it does. Between the two is a doubt.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.model import Model
from smcjax.core.program import now, program
from smcjax.core.series import Series
from smcjax.core.steps import Step
from smcjax.core.traits import example_step, traits
from smcjax.core.types import epsilon, is_concrete
from smcjax.gaussian.chain import prior_moments
from smcjax.gaussian.marginals import Layout

_INTERVALS, _HALVINGS = 255, 16
_REACH = 4.5  # the inverse sinh of a distance, in standard deviations of the first state
_LEAST_JUMP = 0.01  # standard deviations of the transition's noise


def check(model: Model, series: Series) -> None:
    """Raise if the transition is found to jump, and warn if it only may."""
    series, owner = series.one(), type(model).__name__
    form = traits(example_step(model, series.inputs)).transition
    if form.is_smooth:
        return
    need = "LaplaceApproximation needs a transition without jumps in the state, and that of"
    known = series._replace(y=jax.tree.map(lambda a: np.zeros(a.shape), series.y), length=None)
    if is_concrete((model, known)) and now(_is_found, model, known):
        raise ValueError(f"{need} {owner} has some. Use method=smc.Particles().")
    if not form.is_continuous:
        warnings.warn(
            f"{need} {owner} may have some. If its pieces meet, write it with jnp.maximum or "
            f"jnp.abs. Otherwise use method=smc.Particles().",
            stacklevel=5,
        )


@program
def _is_found(model: Model, series: Series) -> Array:
    """On two lines through the first state's mean, each interval is halved towards its change."""
    first, step = (Step.of(model, series, t) for t in (0, min(1, series.num_steps - 1)))
    (centre, cov), layout = prior_moments(first, None), Layout.of(traits(step).signature.state)
    distances = np.sinh(np.linspace(-_REACH, _REACH, _INTERVALS + 1) + 1e-3)
    lines = np.stack([np.ones(layout.size), np.random.default_rng(0).normal(size=layout.size)])
    spread = jnp.sqrt(cov.diagonal())
    points = centre + distances[:, None, None] * lines * jnp.where(spread > 0, spread, 1)

    def moments(x: Array) -> Array:
        mean, cov = prior_moments(step, layout.unflatten(x))
        return jnp.stack([mean, jnp.sqrt(cov.diagonal())])

    def change(a: Array, b: Array) -> Array:
        a, b = moments(a), moments(b)
        least = _LEAST_JUMP * (a[1] + b[1]) / 2 + 100 * epsilon() * abs(a)
        return jnp.max(jnp.nan_to_num(abs(a - b) / least, posinf=0))

    def holds_jump(low: Array, high: Array) -> Array:
        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            (low, high), middle = ends, (ends[0] + ends[1]) / 2
            is_left = change(low, middle) > change(middle, high)
            return jnp.where(is_left, low, middle), jnp.where(is_left, middle, high)

        left = change(*jax.lax.fori_loop(0, _HALVINGS, halve, (low, high)))
        return (left > 1) & (left > change(low, high) / 10)

    return jax.vmap(jax.vmap(holds_jump))(points[:-1], points[1:]).any()
