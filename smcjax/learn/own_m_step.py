"""Whether a model's own `m_step` has an aim besides Q, such as a cap, a tie or a penalty.

Acceleration heads for the likelihood's maximum, and would override that aim. On the way there such
an M-step lowers Q, or holds a free entry. From then on the fit takes plain steps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.control import where
from smcjax.core.leaves import named_leaves, with_named
from smcjax.core.model import Model
from smcjax.core.types import AnyArray, PyTree, epsilon
from smcjax.learn.objective import Objective

_LEAST_FALL, _LARGEST_OVERSIGHT = 1e-6, 0.5  # nats


class Memory(NamedTuple):
    """Those of the accelerated steps and of the plain ones, and whether it is the latter's turn."""

    accelerated: Any
    plain: Any
    is_plain: AnyArray

    @property
    def shortage(self) -> AnyArray:
        return where(self.is_plain, np.float64(0), getattr(self.accelerated, "shortage", 0.0))


def has_own_aim(memory: Any) -> bool:
    return isinstance(memory, Memory) and bool(memory.is_plain)


def is_used(objective: Objective, model: Model) -> bool:
    return hasattr(model, "m_step") and objective.log_prior is None


def shows_aim(
    objective: Objective, model: Model, expectations: PyTree, statistics: PyTree
) -> AnyArray:
    """Whether this M-step does what acceleration would undo."""
    if statistics is None or not is_used(objective, model):
        return np.False_

    def q(at: Model, member: str = "expected_log_joint") -> AnyArray:
        return objective.each_with(member, at, expectations).sum()

    solved = objective.method.m_step(model, statistics, objective.held)
    new, before = objective.held.restore(with_named(model, solved), model), q(model)
    fall = before - q(new)
    least = jnp.maximum(_LEAST_FALL, 16 * epsilon() * (abs(before) + objective.series.total_steps))
    falls = fall > least
    # To leave out the first state's term is usual, and Louis's corrections make up for it.
    if objective.method.is_random and not hasattr(model, "initial_statistics"):
        first = q(model, "expected_log_initial") - q(new, "expected_log_initial")
        falls &= ~((fall - first <= least) & (fall < _LARGEST_OVERSIGHT))
    return falls | _holds_any(objective, model, statistics)


def _holds_any(objective: Objective, model: Model, statistics: PyTree) -> AnyArray:
    """Whether a free entry comes back as it was, from these statistics and from NaN."""
    blank = jax.tree.map(lambda a: a * jnp.nan, statistics)
    new, blind = (objective.method.m_step(model, a, objective.held) for a in (statistics, blank))
    old = {leaf.name: leaf.value for leaf in named_leaves(model) if leaf.name in new}
    holds = ((new[n] == a) & (blind[n] == a) & ~objective.held[n] for n, a in old.items())
    return jnp.any(jnp.array([a.any() for a in holds], bool))
