"""The optimiser that `fit` uses when none is given."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from smcjax.core.control import cond, namespace, on_host, where
from smcjax.core.leaves import is_valid
from smcjax.core.model import Model
from smcjax.core.program import is_on_batch, program
from smcjax.core.types import AnyArray, PyTree
from smcjax.learn import kernels, newton
from smcjax.learn.em import EM, e_step, sufficient_statistics
from smcjax.learn.gradient import Gradient
from smcjax.learn.iterated.optimizer import IteratedFiltering
from smcjax.learn.laplace_start import LaplaceThenNewton
from smcjax.learn.objective import Objective, Optimizer, Outcome, Report
from smcjax.learn.quasi_newton import BFGSThenNewton
from smcjax.learn.scoring import Scoring

_MOST_FOR_NEWTON, _MOST_FOR_NOISY_NEWTON = 1000, 100
_LEAST_EM_RISE, _MOST_EM_STEPS = 0.01, 100
_EM_STEPS_A_COORDINATE = 5  # about the cost of the Hessians that Newton steps would need instead
_MARGIN = 1e-6  # from an edge: Newton steps can still come back from there
_ADAM, _LBFGS = Gradient(optax.adam(0.01)), Gradient(optax.lbfgs())


class Memory(NamedTuple):
    uses_em: Any
    steps: Any
    value: Any
    rise: Any
    newton: newton.Memory


@dataclasses.dataclass(frozen=True)
class EMThenNewton(Optimizer):
    """EM is sure-footed far from the maximum and slow near it. Newton's method is the reverse.

    Where EM is quick all the way, it is left to arrive, and one Hessian then checks the maximum.
    """

    max_iterations: ClassVar[int] = newton.Newton.max_iterations
    takes_batches: ClassVar[bool] = True

    def is_starting(self, memory: Memory) -> Any:
        return memory.uses_em

    def in_stage(self, memory: Memory, is_starting: bool) -> Memory:
        return memory._replace(uses_em=np.bool_(is_starting))

    def covariance(self, memory: Memory) -> Any:
        return memory.newton.covariance

    def probed(self, memory: Memory) -> Any:
        return memory.newton.probed

    def init(self, objective: Objective, model: Model) -> Memory:
        later = newton.Newton().init(objective, model)
        return Memory(np.True_, np.int64(0), np.float64(-np.inf), np.float64(np.inf), later)

    def call_programs(self, objective: Objective, model: Model, key: Array | None) -> None:
        newton.Newton().call_programs(objective, model, key)
        if not is_on_batch(objective):  # which compiles its first stage whole
            _em_proposal(objective, model, np.False_)

    def step(
        self, objective: Objective, model: Model, memory: Memory, key: Array | None
    ) -> tuple[Model, PyTree, Report]:
        def by_em() -> tuple[Model, Memory, Report]:
            new, *facts = _em_proposal(objective, model, memory.rise < _LEAST_EM_RISE)
            log_likelihood, is_as_free = on_host(facts)
            rise = log_likelihood - memory.value
            num_left = _MOST_EM_STEPS - memory.steps
            affordable = _EM_STEPS_A_COORDINATE * objective.num_coordinates(model)
            is_quick = _arrives(rise, memory.rise, namespace(rise).minimum(num_left, affordable))
            pays = is_as_free & is_valid(new) & ((rise > _LEAST_EM_RISE) | is_quick)
            report = Report(log_likelihood, np.asarray(Outcome.RUNNING))
            later = Memory(
                pays & (num_left > 0), memory.steps + 1, log_likelihood, rise, memory.newton
            )
            return where(pays, new, model), later, report

        def by_newton() -> tuple[Model, Memory, Report]:
            new, later, report = newton.Newton().step(objective, model, memory.newton, None)
            return new, memory._replace(newton=later), report

        return cond(memory.uses_em, by_em, by_newton)


def _arrives(rise: AnyArray, before: AnyArray, count: AnyArray) -> AnyArray:
    """Whether rises that shrink at this rate reach Newton's tolerance in so many more steps."""
    rate, aim = rise / before, newton.default_tolerance() / 4
    remaining = rise * rate / (1 - rate)
    return (rise > 0) & (rate < 1) & (remaining > aim) & (remaining * rate**count < aim)


def _em_proposal(objective: Objective, model: Model, is_near: AnyArray) -> PyTree:
    """The model after an EM step, the old log-likelihood, and whether all that was free is."""
    return _m_step(objective, model, is_near, *e_step(objective, model, None)[:2])


@program
def _m_step(
    objective: Objective, model: Model, is_near: Array, log_likelihoods: Array, expectations: PyTree
) -> tuple[Model, Array, Array]:
    statistics = sufficient_statistics(objective, model, expectations)
    margin = jnp.where(is_near, newton.default_tolerance() / 20, _MARGIN)
    new = EM().maximized(objective, model, expectations, statistics, margin=margin)
    is_as_free = jnp.all(objective.transform(new).active == objective.transform(model).active)
    return new, log_likelihoods.sum(), is_as_free


def is_small(objective: Objective, model: Model) -> bool:
    """Whether the Hessian is affordable."""
    most = _MOST_FOR_NOISY_NEWTON if objective.method.is_random else _MOST_FOR_NEWTON
    return objective.num_coordinates(model) <= most


def check_optimizer(optimizer: Any) -> None:
    is_optax = hasattr(optimizer, "update") and not isinstance(optimizer, type)
    if not (is_optax or isinstance(optimizer, Optimizer | None)):
        raise TypeError(
            f"optimizer is {optimizer!r}. Pass smc.EM(), smc.Newton(), smc.IteratedFiltering(), "
            f"or an optax optimiser such as optax.adam(0.01)."
        )


def choose_optimizer(optimizer: Any, objective: Objective, model: Model) -> Optimizer:
    """With particles, an EM step costs more than a Newton step, whose search keeps it safe."""
    check_optimizer(optimizer)
    if objective.method.is_simulated:
        if not isinstance(optimizer, IteratedFiltering | None):
            raise ValueError(
                f"This optimizer needs a density, but {type(model).__name__} can only be "
                f"simulated. Leave out `optimizer`, for smc.IteratedFiltering()."
            )
        return optimizer or IteratedFiltering()
    if optimizer is not None:
        return optimizer if isinstance(optimizer, Optimizer) else Gradient(optimizer)
    method = objective.method
    if method.has_step_terms:
        return Scoring()
    if method.is_random:
        if is_small(objective, model):
            return newton.Newton()
        return LaplaceThenNewton.if_possible(objective, model) or _ADAM
    has_em = method.has_closed_form(model) and objective.log_prior is None
    has_em = has_em and method.em_obstacle(model, objective.series, objective.held) is None
    if is_small(objective, model):
        without_em = BFGSThenNewton() if kernels.has_many(objective, model) else newton.Newton()
        return EMThenNewton() if has_em else without_em
    return EM() if has_em else _LBFGS
