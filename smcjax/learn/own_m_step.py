"""Whether a model's own `m_step` has an aim besides Q, such as a cap, a tie or a penalty.

Acceleration heads for the likelihood's maximum, and would override that aim. On the way there such
an M-step lowers Q, which no other does. From then on the fit takes plain steps.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from smcjax.core.control import where
from smcjax.core.leaves import with_named
from smcjax.core.model import Model
from smcjax.core.types import AnyArray, PyTree, epsilon
from smcjax.learn.objective import Objective

_LEAST_FALL = 1e-6  # nats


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


def lowers_q(
    objective: Objective, model: Model, expectations: PyTree, statistics: PyTree
) -> AnyArray:
    """With particles, one that has no statistics of the first state may leave that term out.

    That is usual, and Louis's corrections, which end such a fit, make up for it.
    """
    if statistics is None or not is_used(objective, model):
        return np.False_
    solved = objective.method.m_step(model, statistics, objective.held)
    new = objective.held.restore(with_named(model, solved), model)

    def total(member: str, at: Model) -> AnyArray:
        return objective.each_with(member, at, expectations).sum()

    before = total("expected_log_joint", model)
    fall = before - total("expected_log_joint", new)
    least = jnp.maximum(_LEAST_FALL, 16 * epsilon() * (abs(before) + objective.series.total_steps))
    if hasattr(model, "initial_statistics") or not objective.method.is_random:
        return fall > least
    first_fall = total("expected_log_initial", model) - total("expected_log_initial", new)
    return (fall > least) & ~(fall - first_fall <= least)
