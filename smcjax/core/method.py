"""The contract between an engine and everything that uses one."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.marginals import Marginals
from smcjax.core.model import Model
from smcjax.core.posterior import Posterior
from smcjax.core.series import Series
from smcjax.core.steps import Step
from smcjax.core.transform import FixedMask
from smcjax.core.types import PyTree


class Statistics(NamedTuple):
    """Expected sufficient statistics, summed over steps and series. `None` where undefined."""

    initial: PyTree
    transition: PyTree
    observation: PyTree


class Functions(NamedTuple):
    """What to take expectations of. Each takes a step, and then a state or a pair of them."""

    initial: Callable[[Step, PyTree], PyTree]
    transition: Callable[[Step, PyTree, PyTree], PyTree]
    observation: Callable[[Step, PyTree], PyTree]


def _own(step: Step, name: str, *arguments: PyTree) -> PyTree:
    function = getattr(step.model, f"{name}_statistics", None)
    return None if function is None else function(*arguments, step.u)


LOG_JOINT = Functions(Step.log_initial, Step.log_transition, Step.log_observation)
OWN_STATISTICS = Functions(
    lambda step, x: _own(step, "initial", x),
    lambda step, previous, x: _own(step, "transition", previous, x),
    lambda step, x: jax.tree.map(
        lambda a: jnp.where(step.is_gap, 0, a), _own(step, "observation", x, step.y)
    ),
)


@dataclasses.dataclass(frozen=True)
class Method:
    """A way to infer states. Subclasses are frozen dataclasses, and pytrees without leaves.

    Unless it says otherwise, a member is pure, is called under `jit` with checked arguments, and
    takes one series, which may be padded. `key` is `None` unless the method `is_random`.

    The host also calls `log_likelihood`, `estimate`, `filter`, `smooth`, `predict`, `e_step`,
    `draw` and `terms` directly, so each of those is a `program` or is `staged`.
    """

    is_random: ClassVar[bool] = False
    is_simulated: ClassVar[bool] = False
    """Whether the model's moves can only be drawn, so that the likelihood has no derivatives."""
    approximation: ClassVar[str | None] = None
    """If the likelihood is neither exact nor consistent, a sentence for the summary."""
    has_step_terms: ClassVar[bool] = False
    most_forward: ClassVar[int] = 4
    """Up to this many coordinates the Hessian is by forward mode twice, which compiles sooner."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    # Called outside jit, on a series or a stack. The values may still be traced.

    def specialized(self, model: Model) -> "Method":
        """The method that does the work for this model."""
        return self

    def adapted(self, model: Model, series: Series) -> "Method":
        """As `specialized`, for what only the inputs and the values show. It compiles nothing."""
        return self

    def check(self, model: Model, series: Series) -> None:
        """Raise if this method cannot serve the model, naming one that can."""

    def check_history(self, model: Model, series: Series) -> None:
        """Raise if a result for every step would not fit in memory."""

    def check_smoothing(self, model: Model, series: Series) -> None:
        """Raise if it can filter the model, but not smooth it."""

    def check_fit(self, model: Model, series: Series, held: FixedMask) -> None:
        """Raise if the free parameters cannot be fitted to these data by any optimiser."""

    def em_obstacle(self, model: Model, series: Series, held: FixedMask) -> str | None:
        """Why EM cannot move some free parameter, if it cannot."""
        return f"{type(self).__name__} has no E-step"

    def doubt(self, model: Model, series: Series) -> str | None:
        """A reason not to trust the result at this concrete model, with a remedy."""
        return None

    def collapse_remedy(self, model: Model, series: Series) -> str:
        """What to do when a result for this concrete model is `collapsed`."""
        raise NotImplementedError

    def failure(self, model: Model, series: Series, key: Array | None) -> str | None:
        """Where and why a concrete call's likelihood is not finite, if the method can say more
        than the step. It is a sentence without its capital."""
        return None

    def first_try(self, model: Model, series: Series) -> Self | None:
        """A filter that compiles sooner, with the same result unless that is `collapsed`."""
        return None

    def is_far_off(self, model: Model, series: Series) -> Array | None:
        """For traced values, which cannot warn: whether there is a `doubt` that can cost over about
        0.01 nats. `None` if there never is. The series may be a stack."""
        return None

    def is_belief_far_off(self, belief: PyTree) -> Array | None:
        """The same of a stream's belief."""
        return None

    def remark(self, model: Model, series: Series) -> str | None:
        """Anything else that the summary of a fit should say about this concrete model."""
        return None

    def for_fitting(self, model: Model, series: Series) -> Self:
        """This method with the sample size that a fit starts from."""
        return self

    def for_tracing(self, model: Model, series: Series) -> Self:
        """For a compiled fit step: without the rare branches that this model will not take."""
        return self

    def without_fallback(self) -> "Method | None":
        """A method that compiles sooner, whose likelihood is the same unless it is NaN."""
        return None

    def for_gradient(self, model: Model, series: Series) -> Self:
        """For a `log_likelihood` that is traced, and so may be differentiated."""
        return self

    def for_assessment(self) -> "Method | None":
        """The method that judges where another optimiser has ended, if one is affordable."""
        return self

    def for_states(self, model: Model, series: Series) -> "Method":
        """The method for the posterior of a fit that ended with this one."""
        return self

    def for_forecast(self, model: Model, series: Series, num_steps: int) -> Self:
        """For a `filter` and a `predict` of which only the last `num_steps` steps are read."""
        return self

    def stronger(self, series: Series, factor: float) -> Self | None:
        """This method with about `factor` times the sample size, if it is free to choose that."""
        return None

    def describe(self, variant: int, model: Model, series: Series) -> str:
        """The method as the summary of a fit names it. `variant` comes from `draw`."""
        return repr(self)

    # Inference.

    def log_likelihood(self, model: Model, series: Series, key: Array | None) -> Array:
        """A scalar whose derivatives are those of the log-likelihood."""
        raise self._lacks("log_likelihood")

    def filter(self, model: Model, series: Series, key: Array | None) -> Posterior:
        raise self._lacks("filter")

    def smooth(self, model: Model, series: Series, key: Array | None) -> Posterior:
        raise self._lacks("smooth")

    def predict(self, model: Model, series: Series, key: Array | None) -> Marginals:
        """The distribution of each observation, given the earlier ones."""
        raise self._lacks("predictions")

    def sample_paths(self, model: Model, series: Series, key: Array, num_paths: int) -> PyTree:
        """Draws from the joint posterior, with leaves `(num_paths, T, ...)`."""
        raise self._lacks("sample_paths")

    def most_likely_path(self, model: Model, series: Series, key: Array | None) -> PyTree:
        """The mode of the joint posterior. With no possible path: NaN, or -1 for integers."""
        raise self._lacks("most_likely_path")

    # The same three results, each with `(T,)` flags of where particles collapsed, or `None`.

    def estimate(self, model: Model, series: Series, key: Array | None) -> tuple[Array, Any]:
        """It is never differentiated."""
        return self.log_likelihood(model, series, key), None

    def flagged_paths(self, model: Model, series: Series, key: Array, count: int) -> PyTree:
        return self.sample_paths(model, series, key, count), None

    def flagged_mode(self, model: Model, series: Series, key: Array | None) -> PyTree:
        return self.most_likely_path(model, series, key), None

    # Streams.

    def stream(self, belief: PyTree, step: Step, key: Array | None) -> tuple[PyTree, Array]:
        """One step of `filter`: the new belief, and this step's log-likelihood term.

        `belief` is `None` at the first step. `key` is the same at every step.
        """
        raise self._lacks("filter_step")

    def for_forward_smoothing(self) -> Self:
        """This method with beliefs that `carry` can link."""
        return self

    def stream_collapsed(self, belief: PyTree) -> Array | None:
        """Whether the particles of this belief have collapsed, if it has any."""
        return None

    def stream_failure(self, belief: PyTree, t: int) -> str | None:
        """As `failure`, of the concrete belief after a step t that has failed."""
        return None

    def stream_marginals(self, belief: PyTree) -> Marginals:
        """The distribution of the current state, without a time axis."""
        raise self._lacks("filter_step")

    def carry(
        self, function: Any, values: PyTree, old: PyTree, new: PyTree, step: Step, key: Array | None
    ) -> PyTree:
        """Forward smoothing, for beliefs whose marginals are weighted points.

        For each point x of the `new` belief, the expectation of `function(values[j], points[j], x)`
        over the `old` point j that came before it.
        """
        raise self._lacks("forward smoothing")

    # Expectation-maximisation.

    def e_step(self, model: Model, series: Series, key: Array | None) -> tuple[Array, PyTree]:
        """The log-likelihood, and whatever the next two members need of the posterior."""
        raise self._lacks("em_step")

    def start_chain(self, model: Model, series: Series) -> PyTree:
        """What one E-step of a fit hands to the next, if it is a step of a Markov chain."""
        return None

    def chained_e_step(
        self, model: Model, series: Series, key: Array | None, chain: PyTree
    ) -> tuple[Array, PyTree, PyTree]:
        """`e_step` for a chain that is not `None`, with the chain's next state."""
        raise self._lacks("chained E-step")

    def expected_log_joint(self, model: Model, series: Series, expectations: PyTree) -> Array:
        """Q: the expectation of log p(x, y) under `model`, up to a constant."""
        raise self._lacks("em_step")

    def step_terms(self, model: Model, series: Series, expectations: PyTree) -> Array:
        """If the method `has_step_terms`: Q as an array of conditional log-densities."""
        raise self._lacks("step terms")

    def has_closed_form(self, model: Model) -> bool:
        """Whether any of the M-step may have one."""
        return hasattr(model, "m_step")

    def statistics(self, model: Model, series: Series, expectations: PyTree) -> PyTree:
        """What `m_step` needs, additive over series; `None` if there is no closed form."""
        return None

    def m_step(self, model: Model, statistics: PyTree, held: FixedMask) -> dict[str, Array]:
        """The leaves that have a closed form, by dotted name. The rest are found numerically."""
        own: Any = getattr(model, "m_step", None)
        return {} if own is None or statistics is None else dict(own(statistics, held))

    # Derivatives. Near a model, the log-likelihood changes as log Σ_m exp(terms[m] - their values
    # at that model) does: a deterministic function, whatever the engine.

    def draw(self, model: Model, series: Series, key: Array | None) -> tuple[Any, PyTree, Array]:
        """The log-likelihood, what `terms` needs, and whether the method fell back.

        A deterministic method may give `None` for the first, if the second does not find it.
        """
        return None, None, np.False_  # type: ignore[return-value]

    def draw_for_em(self, model: Model, series: Series, key: Array | None) -> PyTree:
        """The result of `draw`, and the expectations of `e_step` if those draws can stand in."""
        return self.draw(model, series, key), None

    def terms(self, model: Model, series: Series, draws: PyTree) -> Array:
        """`(M,)` the log-density of each draw.

        A deterministic method has one term, which agrees with the log-likelihood to second order
        at the model of `draw`. It is only ever traced, and evaluated at that model.
        """
        return self.log_likelihood(model, series, None)[None]

    def first_order(self, model: Model, series: Series, draws: PyTree) -> Array:
        """For a deterministic method: a scalar whose gradient is the score, at the model of `draw`
        or near it. If `draw` gives no log-likelihood, this is it. NaN leaves the work to `terms`.
        """
        return self.terms(model, series, draws)[0]

    def _lacks(self, verb: str) -> ValueError:
        return ValueError(f"{type(self).__name__} has no {verb}. Use method=smc.Particles().")


@dataclasses.dataclass(frozen=True)
class Expecting(Method):
    """A method that can take the expectation of any function, and so needs no more for EM."""

    def expect(
        self, functions: Functions, model: Model, series: Series, expectations: Any
    ) -> Statistics:
        """The posterior expectation of each function, summed over the steps of `model`."""
        raise NotImplementedError

    def em_obstacle(self, model: Model, series: Series, held: FixedMask) -> str | None:
        return None

    def expected_log_joint(self, model: Model, series: Series, expectations: PyTree) -> Array:
        return sum(self.expect(LOG_JOINT, model, series, expectations), jnp.zeros(()))

    def expected_log_initial(self, model: Model, series: Series, expectations: PyTree) -> Array:
        """The first state's term of Q."""
        return self.expect(LOG_JOINT, model, series, expectations).initial

    def statistics(self, model: Model, series: Series, expectations: PyTree) -> PyTree:
        if not hasattr(model, "m_step"):
            return None
        return self.expect(OWN_STATISTICS, model, series, expectations)
