"""What particles cannot do for a model, found before they run."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.control import on_host
from smcjax.core.memory import check_fits, num_bytes
from smcjax.core.model import Model
from smcjax.core.padding import padded_model
from smcjax.core.program import is_abstract, now, program
from smcjax.core.series import Series
from smcjax.core.steps import Step, signature
from smcjax.core.traits import example_step, traits
from smcjax.core.types import is_concrete, take

_COPIES = 3  # the stacked steps, the history with its first step, and what is made from it


def lacks_density(model: Model, series: Series) -> bool:
    """Whether the transition is deterministic in some direction, as far as can be seen now."""
    one = series.one()
    if not traits(example_step(model, one.inputs)).transition.has_density:
        return True
    if (
        not is_concrete((model, one))
        or int(one.num_steps if one.length is None else one.length) == 1
    ):
        return False
    start = Series(*take(on_host((one.y, one.inputs)), slice(2)))
    return bool(now(lambda: _is_singular(padded_model(model), start)))


@program
def _is_singular(model: Model, series: Series) -> Array:
    """A draw from a singular Gaussian is finite, and its log-density is not."""
    first, second = Step.of(model, series, 0), Step.of(model, series, 1)
    as_state, key = traits(first).signature.as_state, jax.random.key(0)
    moments = first.initial()._moments()
    move = second.transition(as_state(moments[0] if moments else first.initial().sample(key)))
    moments = move._gaussian()
    x = moments[0] if moments else move.sample(key)
    is_finite = jnp.stack([jnp.isfinite(a).all() for a in jax.tree.leaves(x)]).all()
    return is_finite & ~jnp.isfinite(move.log_prob(x))


def check_memory(
    model: Model,
    series: Series,
    size: int,
    with_covariances: bool = False,
    keeps_history: bool = True,
) -> None:
    """Raise if the particles of every step, or else those of a step's work, cannot be kept."""
    state = jax.tree.leaves(signature(model, series.one().inputs).state)
    each = num_bytes(state) + 2 * jnp.result_type(float).itemsize + 4
    each += with_covariances * sum(a.size for a in state) ** 2 * jnp.result_type(float).itemsize
    steps = series.total_steps
    needed = _COPIES * (steps if keeps_history else 2 * steps // series.num_steps) * size * each
    is_padded = series.length is not None and is_concrete(series) and not is_abstract(series)
    real = np.asarray(series.length).sum() if is_padded else steps
    span = f"{real:,} steps" if keeps_history else "even one step"
    others = (
        " or shorter series, or a call that keeps no history: log_likelihood, filter_step or "
        "online_step"
    )
    remedy = f"Use fewer particles{others * keeps_history}."
    check_fits(needed, f"Keeping {size:,} particles for {span}", remedy)
