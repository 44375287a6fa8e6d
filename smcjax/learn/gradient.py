"""Any optax optimiser, run on the score."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.model import Model
from smcjax.core.program import program
from smcjax.core.tracing import by_shape
from smcjax.core.transform import FixedMask, Transform
from smcjax.core.types import PyTree, epsilon
from smcjax.learn.objective import Objective, Optimizer, Report
from smcjax.learn.step_size import KestenStepSize
from smcjax.learn.transformations import OnVector

_TOLERANCE = 1e-9
_QUIET_STEPS = 5


class _Memory(NamedTuple):
    anchor: Model
    free: Array
    state: PyTree
    step_size: KestenStepSize
    value: Array
    quiet: Array


@dataclasses.dataclass(frozen=True)
class Gradient(Optimizer):
    """Minimises minus the objective per time step, in unconstrained coordinates.

    With a noisy score the updates are scaled by `KestenStepSize`, so that the iterates settle.
    """

    transformation: Any

    def check(self, objective: Objective, model: Model) -> None:
        if _has_line_search(self, objective, model) and objective.method.is_random:
            raise ValueError(
                "optimizer has a line search, which needs a deterministic likelihood, but "
                "particles give a noisy one. Use the default optimizer, or one such as optax.adam."
            )

    def on_vector(self, transform: Transform, held: FixedMask) -> OnVector:
        return OnVector.of(self.transformation, transform, held)

    @program
    def init(self, objective: Objective, model: Model) -> _Memory:
        transform = objective.transform(model)
        free, optimizer = transform.free, self.on_vector(transform, objective.held)
        state, lowest = optimizer.init(free), jnp.asarray(-jnp.inf, float)
        return _Memory(
            model, free, state, KestenStepSize.start(len(free)), lowest, jnp.zeros((), int)
        )

    @program
    def step(
        self, objective: Objective, model: Model, memory: _Memory, key: Array | None
    ) -> tuple[Model, PyTree, Report]:
        transform, series = objective.transform(memory.anchor), objective.series
        size = series.num_steps if series.length is None else series.length.sum()

        def loss(free: Array) -> tuple[Array, Array]:
            candidate = transform.rebuild(free)
            log_likelihood = objective.each("log_likelihood", candidate, key).sum()
            return -(log_likelihood + objective.prior(candidate)) / size, log_likelihood

        (value, log_likelihood), gradient = jax.value_and_grad(loss, has_aux=True)(memory.free)
        update, state = self.on_vector(transform, objective.held).update(
            gradient,
            memory.state,
            memory.free,
            value=value,
            value_fn=lambda free: loss(free)[0],
        )
        total, step_size, quiet = -value * size, memory.step_size, memory.quiet
        if objective.method.is_random:
            update *= step_size.value
            step_size, settled = step_size.after(update)
        else:
            is_still = jnp.abs(total - memory.value) <= _TOLERANCE + 2 * epsilon() * jnp.abs(total)
            quiet = jnp.where(is_still, quiet + 1, 0)
            settled = quiet >= _QUIET_STEPS
        free = memory.free + update
        new, memory = (
            transform.rebuild(free),
            _Memory(memory.anchor, free, state, step_size, total, quiet),
        )
        return new, memory, Report.of(log_likelihood, new, settled)


@by_shape
def _has_line_search(optimizer: Gradient, objective: Objective, model: Model) -> bool:
    return optimizer.on_vector(objective.transform(model), objective.held).has_line_search
