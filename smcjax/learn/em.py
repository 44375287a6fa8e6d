"""Expectation-maximisation.

    E-step:  the posterior of the states at the current θ'
    Q(θ)   = E[log p(x, y; θ) | y; θ'] + log prior(θ)
    M-step:  θ = argmax Q, in closed form where an engine or a model has one, else numerically

`extrapolation.py` accelerates exact steps, and `louis.py` those with particles. Plain steps with a
random E-step are SAEM. With step size γ, sufficient statistics are averaged as
s ← s + γ (ŝ - s). Parameters that have no closed form are averaged themselves,
θ ← θ + γ (argmax Q - θ), which has the same fixed point and needs no memory of past particles.
"""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.checks import check_count
from smcjax.core.control import cond, on_host, where
from smcjax.core.leaves import is_valid, named_leaves, with_leaves, with_named
from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.core.padding import without_padded_rows
from smcjax.core.program import is_on_batch, program
from smcjax.core.tracing import by_shape, zeros
from smcjax.core.transform import Fixed, FixedMask, Transform, entries, resolve_fixed
from smcjax.core.types import AnyArray, PyTree, epsilon, is_concrete, is_float
from smcjax.inference import prepare
from smcjax.learn import extrapolation, kernels, louis, own_m_step
from smcjax.learn.maximize import maximize
from smcjax.learn.objective import Objective, Optimizer, Outcome, Report
from smcjax.learn.step_size import KestenStepSize
from smcjax.learn.transformations import OnVector

MARGIN = 1e-10  # from an edge; it costs about as many nats a step
_WIDE_MARGIN = 1e-6  # from which a correction can still come back


class _Averages(NamedTuple):
    statistics: PyTree
    step_size: KestenStepSize
    chain: PyTree


class _Trend(NamedTuple):
    value: Array
    rise: Array
    chain: None = None


def e_step(objective: Objective, model: Model, key: Array | None, chain: PyTree = None) -> PyTree:
    """Each series' log-likelihood and expectations, and the next state of any Markov chain."""
    if chain is None:
        return *objective.each("e_step", model, key), None
    return objective.compiled("chained_e_step", model, key, chain)


def q_function(objective: Objective, model: Model, expectations: PyTree) -> Array:
    expected = objective.each_with("expected_log_joint", model, expectations)
    return expected.sum() + objective.prior(model)


def sufficient_statistics(objective: Objective, model: Model, expectations: PyTree) -> PyTree:
    """Their expectation over all the series, or `None` if they are of no use."""
    if objective.log_prior is not None:
        return None
    each = objective.each_with("statistics", model, expectations)
    return jax.tree.map(lambda a: a.sum(axis=0), each) if objective.series.is_stack else each


def off_the_edges(new: Model, old: Model, held: FixedMask, margin: Any) -> Model:
    """The new model, with what is held as it was, and what was inside its range still inside.

    EM never leaves an edge, such as a rate of 0, even where the likelihood rises away from it, and
    Newton steps have no coordinate there.
    """
    pairs = zip(named_leaves(new), jax.tree.leaves(old), strict=True)
    has_margin = isinstance(margin, Array) or margin
    values = [a.constraint.inside(a.value, b, margin) if has_margin else a.value for a, b in pairs]
    return held.restore(with_leaves(new, values), old)


@dataclasses.dataclass(frozen=True, repr=False)
class EM(Optimizer):
    """Expectation-maximisation, which goes on beyond each M-step where that is seen to pay.

    Args:
        m_step: an optax optimiser for the parameters without a closed form. The default is L-BFGS
            or, on particles' paths, Newton steps.
        num_steps: the most steps that it takes in one M-step.
        accelerate: if false, the steps are plain. With particles they are then averaged (SAEM).
    """

    m_step: Any = None
    num_steps: int = 30
    accelerate: bool = dataclasses.field(default=True, kw_only=True)

    max_iterations: ClassVar[int] = 2000

    def __post_init__(self) -> None:
        check_count("num_steps", self.num_steps)
        if self.m_step is not None and not hasattr(self.m_step, "update"):
            raise TypeError(
                f"m_step is {self.m_step!r}. Pass an optimiser such as optax.adam(0.01)."
            )
        if not isinstance(self.accelerate, bool):
            raise TypeError(f"accelerate is {self.accelerate!r}. Pass True or False.")

    def __repr__(self) -> str:
        """Checkpoints hold this text, so it names `accelerate` only if that is not the default."""
        plain = "" if self.accelerate else ", accelerate=False"
        return f"EM(m_step={self.m_step!r}, num_steps={self.num_steps!r}{plain})"

    def maximized(
        self,
        objective: Objective,
        model: Model,
        expectations: PyTree,
        statistics: PyTree,
        step_size: Array | float = 1.0,
        margin: Any = MARGIN,
    ) -> Model:
        """The M-step, which stops a `margin` short of any edge."""
        method, held, old = objective.method, objective.held, model
        solved = {} if statistics is None else method.m_step(model, statistics, held)
        model = off_the_edges(with_named(old, solved), old, held, margin)
        rest = Transform(model, held.also(solved))
        if not len(rest.free):
            return model

        def q(free: Array) -> Array:
            return q_function(objective, rest.rebuild(free), expectations)

        optimizer = self.m_step and OnVector.of(self.m_step, rest, held)
        best = maximize(q, rest.free, optimizer, self.num_steps)
        new = rest.rebuild(rest.free + step_size * (best - rest.free))
        return off_the_edges(new, model, held.also(solved), margin)

    def check(self, objective: Objective, model: Model) -> None:
        method = objective.method
        if obstacle := method.em_obstacle(model, objective.series, objective.held):
            raise ValueError(
                f"EM cannot fit this model: {obstacle.rstrip('.')}. Use the default optimizer, or "
                f"hold those parameters with `fixed`."
            )
        method.check_smoothing(model, objective.series)

    def covariance(self, memory: Any) -> Any:
        memory = _accelerated(memory)
        return memory.newton.covariance if isinstance(memory, louis.Memory) else None

    def probed(self, memory: Any) -> Any:
        memory = _accelerated(memory)
        return memory.newton.probed if isinstance(memory, louis.Memory) else None

    def init(self, objective: Objective, model: Model) -> PyTree:
        memory: Any
        if self.accelerate and not objective.method.is_random:
            memory = extrapolation.Memory.start(model, *objective.sizes(model))
        elif self.accelerate and louis.serves(objective, model):
            memory = louis.Memory.start(objective, model)
        else:
            return self._plain_start(objective, model)
        if own_m_step.is_used(objective, model):
            is_host = is_concrete(model) and not is_on_batch(objective)  # then shapes may change
            plain = None if is_host else self._plain_start(objective, model)
            return own_m_step.Memory(memory, plain, np.False_)
        return memory

    def carried_over(self, old: Any, fresh: PyTree) -> PyTree:
        if isinstance(old, own_m_step.Memory) and isinstance(fresh, own_m_step.Memory):
            accelerated = self.carried_over(old.accelerated, fresh.accelerated)
            return fresh._replace(accelerated=accelerated, is_plain=old.is_plain)
        is_corrected = isinstance(old, louis.Memory)
        return fresh._replace(is_climbing=old.is_climbing) if is_corrected else fresh

    def call_programs(self, objective: Objective, model: Model, key: Array | None) -> None:
        if self.accelerate and not objective.method.is_random:
            _moved(objective.held, model, self._visit(objective, model)[0].free)
        elif self.accelerate and louis.serves(objective, model):
            drawn, shared = objective.each("draw_for_em", model, key)
            kernels.call_measuring_programs(objective, model, drawn)
            if not self._uses_newton(objective, model, shared):
                self._m_step(objective, model, _or_e_step(shared, objective, model, key))
        else:
            super().call_programs(objective, model, key)

    def step(
        self, objective: Objective, model: Model, memory: Any, key: Array | None
    ) -> tuple[Model, PyTree, Report]:
        if isinstance(memory, own_m_step.Memory):
            return self._watched_step(objective, model, memory, key)
        if isinstance(memory, extrapolation.Memory | louis.Memory):
            return self._accelerated_step(objective, model, memory, key)[0]
        return self._plain_step(
            objective, model, memory, *e_step(objective, model, key, memory.chain)
        )

    def _watched_step(
        self, objective: Objective, model: Model, memory: own_m_step.Memory, key: Array | None
    ) -> tuple[Model, PyTree, Report]:
        def plainly() -> tuple[Model, PyTree, Report]:
            plain = memory.plain or self._plain_start(objective, model)
            new, plain, report = self.step(objective, model, plain, key)
            return new, memory._replace(plain=plain), report

        def accelerated() -> tuple[Model, PyTree, Report]:
            (new, later, report), has_aim = self._accelerated_step(
                objective, model, memory.accelerated, key
            )
            running = report._replace(outcome=np.asarray(Outcome.RUNNING))
            given_up = model, memory._replace(is_plain=np.True_), running
            return where(
                on_host(has_aim), given_up, (new, memory._replace(accelerated=later), report)
            )

        return cond(memory.is_plain, plainly, accelerated)

    def _accelerated_step(
        self, objective: Objective, model: Model, memory: Any, key: Array | None
    ) -> tuple[tuple[Model, PyTree, Report], AnyArray]:
        """With whether the model's own M-step showed an aim besides Q."""
        has_aim: AnyArray = np.False_

        def visit(place: Model) -> extrapolation.Visit:
            nonlocal has_aim
            found, shows_aim = on_host(self._visit(objective, place))
            has_aim = shows_aim & (found.value >= memory.last.value)  # or the place is refused
            return found

        if isinstance(memory, extrapolation.Memory):
            moved = functools.partial(_moved, objective.held)
            return extrapolation.step(model, memory, visit, moved), has_aim
        drawn, shared = objective.each("draw_for_em", model, key)
        if self._uses_newton(objective, model, shared):
            return louis.step(objective, model, memory, drawn, model, self.num_steps), has_aim
        is_watched = (memory.newton.count == 0) & own_m_step.is_used(objective, model)
        solved, has_aim = cond(
            memory.is_climbing | is_watched,
            lambda: self._m_step(objective, model, _or_e_step(shared, objective, model, key)),
            lambda: (model, np.False_),
        )
        return louis.step(objective, model, memory, drawn, solved, 0), has_aim

    def _uses_newton(self, objective: Objective, model: Model, shared: PyTree) -> bool:
        """Whether the M-step is all numerical, and may be taken on the correction's draws."""
        is_solved = objective.method.has_closed_form(model) and objective.log_prior is None
        return shared is not None and self.m_step is None and not is_solved

    @program
    def _m_step(
        self, objective: Objective, model: Model, expectations: PyTree
    ) -> tuple[Model, AnyArray]:
        statistics = sufficient_statistics(objective, model, expectations)
        new = self.maximized(objective, model, expectations, statistics, margin=_WIDE_MARGIN)
        return new, own_m_step.shows_aim(objective, model, expectations, statistics)

    def _visit(self, objective: Objective, model: Model) -> tuple[extrapolation.Visit, AnyArray]:
        return self._visited(objective, model, *e_step(objective, model, None)[:2])

    @program
    def _visited(
        self, objective: Objective, model: Model, log_likelihoods: Array, expectations: PyTree
    ) -> tuple[extrapolation.Visit, AnyArray]:
        statistics = sufficient_statistics(objective, model, expectations)
        plain = self.maximized(objective, model, expectations, statistics)
        here, there = objective.transform(model), objective.transform(plain)
        score = jax.grad(lambda a: q_function(objective, here.rebuild(a), expectations))(here.free)
        visit = extrapolation.Visit(
            log_likelihood=log_likelihoods.sum(),
            value=log_likelihoods.sum() + objective.prior(model),
            plain=plain,
            free=here.free,
            score=score,
            step=there.free - here.free,
            chart=jnp.stack([jnp.where(a.active, a.entry, -1) for a in (here, there)]),
            bounded=here.bounded,
        )
        return visit, own_m_step.shows_aim(objective, model, expectations, statistics)

    @program
    def _plain_start(self, objective: Objective, model: Model) -> PyTree:
        if not objective.method.is_random:
            return _Trend(jnp.asarray(-jnp.inf, float), jnp.asarray(jnp.inf, float))
        statistics, size = zeros(statistics_shape(objective, model)), len(entries(model))
        return _Averages(
            statistics, KestenStepSize.start(size), objective.each_with("start_chain", model)
        )

    @program
    def _plain_step(
        self,
        objective: Objective,
        model: Model,
        memory: Any,
        log_likelihoods: Array,
        expectations: PyTree,
        chain: PyTree,
    ) -> tuple[Model, PyTree, Report]:
        statistics = sufficient_statistics(objective, model, expectations)
        if objective.method.is_random:
            size = memory.step_size.value
            statistics = jax.tree.map(
                lambda a, s: a + size * (s - a), memory.statistics, statistics
            )
            new = self.maximized(objective, model, expectations, statistics, size)
            step_size, settled = memory.step_size.after(entries(new) - entries(model))
            memory = _Averages(statistics, step_size, chain)
        else:
            new = self.maximized(objective, model, expectations, statistics)
            value = log_likelihoods.sum() + objective.prior(model)
            rise = value - memory.value
            if self.accelerate:  # these steps follow an m_step's own aim, maybe downhill
                rise = abs(rise)
            # If the rises shrink geometrically, rise / (1 - rate) is all that is left.
            settled = rise <= extrapolation.TOLERANCE * jnp.maximum(1 - rise / memory.rise, 0)
            settled |= rise <= epsilon() * jnp.abs(value)
            memory = _Trend(value, rise)
        return new, memory, Report.of(log_likelihoods.sum(), new, settled)


def _accelerated(memory: Any) -> Any:
    return memory.accelerated if isinstance(memory, own_m_step.Memory) else memory


def _or_e_step(shared: PyTree, objective: Objective, model: Model, key: Array | None) -> PyTree:
    return objective.each("e_step", model, key)[1] if shared is None else shared


@program
def _moved(held: FixedMask, model: Model, move: Array) -> Model:
    transform = Transform(model, held)
    return off_the_edges(transform.rebuild(transform.free + move), model, held, MARGIN)


@by_shape
def statistics_shape(objective: Objective, model: Model) -> PyTree:
    """The shapes of the sufficient statistics, or `None` if there are none."""
    key = jax.random.key(0) if objective.method.is_random else None
    statistics = sufficient_statistics(objective, model, e_step(objective, model, key)[1])
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), statistics)


def em_step(
    model: Model,
    y: Any,
    *,
    inputs: Any = None,
    key: Array | None = None,
    method: Method | None = None,
    fixed: Fixed = (),
    optimizer: EM | None = None,
) -> tuple[Any, Array]:
    """One E-step and one M-step. `optimizer=smc.EM(...)` configures the M-step.

    Returns:
        The new model, and the log-likelihood of the old. If that is not finite, the new model's
        free parameters are NaN.
    """
    given = prepare(model, y, inputs, key, method)
    method, model, series, key = given.padded()
    held = resolve_fixed(given.model, fixed).shaped_like(model)
    objective, optimizer = Objective(series=series, method=method, held=held), optimizer or EM()
    if not isinstance(optimizer, EM):
        raise TypeError(f"em_step's optimizer is {optimizer!r}. Pass smc.EM(m_step=...).")
    method.check_fit(model, series, held)
    optimizer.check(objective, model)
    new, log_likelihood = _em_step(optimizer, objective, model, key)
    return without_padded_rows(new, given.model), log_likelihood


@program
def _em_step(em: EM, objective: Objective, model: Model, key: Array | None) -> tuple[Model, Array]:
    log_likelihoods, expectations, _ = e_step(objective, model, key)
    statistics = sufficient_statistics(objective, model, expectations)
    new = em.maximized(objective, model, expectations, statistics, margin=0)
    log_likelihood = jnp.where(is_valid(model), log_likelihoods.sum(), jnp.nan)
    new = jax.tree.map(
        lambda a: jnp.where(jnp.isfinite(log_likelihood), a, jnp.nan) if is_float(a) else a, new
    )
    return objective.held.restore(new, model), log_likelihood
