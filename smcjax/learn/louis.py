"""Particle EM with Louis's correction (1982), from one set of smoothed paths an iteration.

EM is slow by the share of the information that is missing. So after the M-step, from θ to θ₁, the
same paths are reweighted by p(x, y; θ₁) / p(x, y; θ). They then give the score g and the observed
information I at θ₁, and the correction I⁻¹ g is searched on the likelihood ratio that they
estimate. If the next E-step finds a fall all the same, the fit goes back to θ₁.

Once an iteration hardly gains, an M-step would add only noise. Then the corrections go on alone,
under the control of `Newton`, which averages E-steps, asks for particles and tests the maximum.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from smcjax.core.control import cond, namespace, on_host, where
from smcjax.core.leaves import is_valid
from smcjax.core.model import Model
from smcjax.core.types import AnyArray, PyTree
from smcjax.learn import kernels, newton
from smcjax.learn.objective import Objective, Outcome, Report

_MOST_COORDINATES = 100  # each E-step takes a pass over its paths for each
_LEAST_RISE, _LARGEST_FALL = 0.1, 1.0  # nats

MStep = Callable[[Model, PyTree], Model]
"""From a model and its expectations to the next."""


class Memory(NamedTuple):
    """
    Attributes:
        is_climbing: whether M-steps still pay.
        value, plain: the objective before the last M-step, and the model after it.
        is_corrected: whether the fit's model is a correction of that one.
        setbacks: the number of corrections that were taken back. Each shortens the later ones.
    """

    is_climbing: AnyArray
    value: AnyArray
    plain: Model
    is_corrected: AnyArray
    setbacks: AnyArray
    newton: newton.Memory

    @staticmethod
    def start(objective: Objective, model: Model) -> "Memory":
        later = newton.Newton().init(objective, model)
        return Memory(np.True_, np.float64(-np.inf), model, np.False_, np.int64(0), later)

    @property
    def shortage(self) -> AnyArray:
        return self.newton.shortage


def serves(objective: Objective, model: Model) -> bool:
    """Not a method whose E-step is a step of a Markov chain, or whose information is too dear."""
    method = objective.method
    is_affordable = objective.num_coordinates(model) <= _MOST_COORDINATES
    return method.is_random and method.for_assessment() == method and is_affordable


def step(
    objective: Objective, model: Model, memory: Memory, key: Array | None, m_step: MStep
) -> tuple[Model, Memory, Report]:
    drawn, expectations = objective.each("draw_for_em", model, key)
    log_likelihoods, prior = on_host((drawn[0], objective.prior(model)), float)
    xp, value = namespace(log_likelihoods), log_likelihoods.sum() + prior
    rise = xp.where(xp.isfinite(value), value - memory.value, -np.inf)
    retreats = memory.is_corrected & (rise < -_LARGEST_FALL)
    climbs = memory.is_climbing & (rise > _LEAST_RISE)

    def maximized() -> Model:
        return m_step(model, _or_e_step(expectations, objective, model, key))

    plain = cond(climbs, maximized, lambda: model)
    now = kernels.measure_reweighted(objective, plain, drawn, model, climbs)
    given = where(climbs, memory.newton._replace(setbacks=memory.setbacks), memory.newton)
    new, later, report = newton.Newton().advance(plain, given, now)

    is_corrected = (report.outcome == Outcome.RUNNING) & (later.count == 0)
    outcome = xp.where(is_valid(plain), Outcome.RUNNING, Outcome.FAILED)
    climbed = (
        where(is_corrected, new, plain),
        memory._replace(value=value, plain=plain, is_corrected=is_corrected),
        Report(log_likelihoods.sum(), outcome),
    )
    retreated = (
        memory.plain,
        memory._replace(is_corrected=np.False_, setbacks=memory.setbacks + 1),
        Report(log_likelihoods.sum(), np.asarray(Outcome.RUNNING)),
    )
    # A start that the particles have missed altogether is climbed from once there are more.
    is_unmeasured = memory.is_climbing & xp.isinf(memory.value)
    ended = memory._replace(is_climbing=is_unmeasured, is_corrected=np.False_, newton=later)
    return where(retreats, retreated, where(climbs, climbed, (new, ended, report)))


def call_programs(objective: Objective, model: Model, key: Array | None, m_step: MStep) -> None:
    drawn, expectations = objective.each("draw_for_em", model, key)
    kernels.call_measuring_programs(objective, model, drawn)
    m_step(model, _or_e_step(expectations, objective, model, key))


def _or_e_step(shared: PyTree, objective: Objective, model: Model, key: Array | None) -> PyTree:
    return objective.each("e_step", model, key)[1] if shared is None else shared
