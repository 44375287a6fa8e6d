"""What particles cannot do for a model, found before they run."""

import contextlib
import math
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.control import on_host
from smcjax.core.model import Model
from smcjax.core.padding import padded_model
from smcjax.core.program import now, program
from smcjax.core.series import Series
from smcjax.core.steps import Step, signature
from smcjax.core.traits import example_step, traits
from smcjax.core.types import is_concrete, take

_COPIES = 3  # the stacked steps, the history with its first step, and what is made from it
_SURELY_FITS = 2**24  # bytes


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
    each = sum(a.size * a.dtype.itemsize for a in state) + 2 * jnp.result_type(float).itemsize + 4
    each += with_covariances * sum(a.size for a in state) ** 2 * jnp.result_type(float).itemsize
    steps = series.total_steps
    needed = _COPIES * (steps if keeps_history else 2 * steps // series.num_steps) * size * each
    if needed > _SURELY_FITS and needed > (available := memory_size()):
        real = steps if series.length is None or not is_concrete(series) else np.sum(series.length)
        span = f"{real:,} steps" if keeps_history else "even one step"
        others = (
            " or shorter series, or a call that keeps no history: log_likelihood, filter_step or "
            "online_step"
        )
        raise ValueError(
            f"Keeping {size:,} particles for {span} needs about {needed / 1e9:,.0f} GB, and the "
            f"device's memory has {available / 1e9:,.0f} GB. Use fewer particles"
            f"{others * keeps_history}."
        )


def memory_size() -> float:
    """The bytes of memory of the default device; infinite if unknown."""
    limits = [(jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", math.inf)]
    if limits[0] == math.inf:
        with contextlib.suppress(AttributeError, ValueError, OSError):
            limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
        with contextlib.suppress(ImportError):
            import resource

            caps = (resource.getrlimit(a)[0] for a in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
            limits += [cap for cap in caps if cap != resource.RLIM_INFINITY]
    return min(limits)
