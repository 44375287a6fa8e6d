"""A scan over a `System` that stops recomputing covariances once they no longer change.

Covariances depend on which channels are seen, and not on their values. In a constant model they
reach a fixed point, and until the gaps change only the means need work. An accelerator would wait
longer to ask than to recompute.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.linalg import diagonal
from smcjax.core.platform import is_accelerator
from smcjax.core.tracing import zeros
from smcjax.core.types import PyTree, take
from smcjax.gaussian.system import System

_SHORTEST = 1000  # below this, the extra compilation is not repaid
_STILL = 8 * float(np.finfo(np.float64).eps)  # in float32, only an exact repeat is this close


def repeated_gaps(system: System) -> Array | None:
    """`(T,)` whether each step weighs its data as the one before does. `None` if none may."""
    arrays = [
        a for part in (system.transition, system.observation) for a in (part.matrix, part.cov)
    ]
    if is_accelerator() or len(system.y) < _SHORTEST or any(a.ndim > 2 for a in arrays):
        return None
    gaps = jnp.isnan(system.y)
    if system.moves is not None:
        gaps = jnp.column_stack([gaps, system.moves])
    return jnp.all(gaps == jnp.roll(gaps, 1, axis=0), axis=1)


def scan(
    system: System,
    spread_step: Callable[..., tuple[Array, PyTree]],
    mean_step: Callable[..., tuple[Array, PyTree]],
    first: tuple[Array, Array],
    repeats: Array | None,
    *rows: PyTree,
    reverse: bool = False,
) -> tuple[PyTree, Array | None]:
    """The stacked outputs of `mean_step`, and the steps at which `spread_step` was not run.

    Args:
        spread_step: from `(matrix, *step)` to the next matrix, and workings.
        mean_step: from `(vector, workings, *step)` to the next vector, and outputs.
        first: the vector and the symmetric matrix.
        repeats: where `spread_step` is the same function as at the step that was run before.
    """

    def plain(carry: PyTree, *step: Any) -> PyTree:
        spread, workings = spread_step(carry[1], *step)
        mean, outputs = mean_step(carry[0], workings, *step)
        return (mean, spread), outputs

    if repeats is None:
        return system.scan(plain, first, *rows, reverse=reverse), None

    def thrifty(carry: PyTree, *step_and_repeat: Any) -> PyTree:
        (mean, spread, workings, is_settled), (*step, repeat) = carry, step_and_repeat

        def afresh() -> PyTree:
            following, workings = spread_step(spread, *step)
            return following, workings, _is_still(spread, following)

        reuse = repeat & is_settled
        kept = jax.lax.cond(reuse, lambda: (spread, workings, is_settled), afresh)
        mean, outputs = mean_step(mean, kept[1], *step)
        return (mean, *kept), (outputs, reuse)

    step = system.transition.row(0), system.observation.row(0), *take((system.y, *rows), 0)
    blank = zeros(jax.eval_shape(spread_step, first[1], *step)[1])
    return system.scan(
        thrifty, (*first, blank, jnp.asarray(False)), *rows, repeats, reverse=reverse
    )


@jax.custom_jvp
def _is_still(old: Array, new: Array) -> Array:
    scale = jnp.sqrt(jnp.abs(diagonal(new)))
    return jnp.all(jnp.abs(new - old) <= _STILL * scale * scale[:, None])


@_is_still.defjvp
def _is_never_still(primals: PyTree, tangents: PyTree) -> PyTree:
    """The derivative of a covariance can go on moving after its value has settled."""
    return jnp.asarray(False), np.zeros((), jax.dtypes.float0)
