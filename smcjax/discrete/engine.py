"""Every verb, for any method that can list the values of the state."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.control import cond
from smcjax.core.marginals import Marginals, WeightedPoints, weighted_sum
from smcjax.core.method import Expecting, Functions, Statistics
from smcjax.core.model import Model
from smcjax.core.posterior import Source, first_bad_step, total_log_likelihood
from smcjax.core.program import program, staged
from smcjax.core.series import Series
from smcjax.core.steps import Step, over_steps
from smcjax.core.types import PyTree, blank_unless, is_concrete, select, take
from smcjax.discrete import logspace, passes, paths
from smcjax.discrete.chain import Chain, States, changes_in_time
from smcjax.discrete.posterior import DiscretePosterior, on_pairs
from smcjax.dist.mixture import Mixture


class Belief(NamedTuple):
    points: PyTree
    log_probs: Array


class Expectations(NamedTuple):
    """
    Attributes:
        probs: `(T, K)` smoothed, and 0 in the padding.
        counts: `(K, K)` the expected number of moves.
        model: the model of the E-step, from which each step's own pairs can be rebuilt.
    """

    probs: Array
    counts: Array
    model: Model


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _ScaledPass:
    is_exact: bool | None


@dataclasses.dataclass(frozen=True)
class OnStates(Expecting):
    """A subclass gives `states`."""

    _marginals: ClassVar[type[WeightedPoints]] = WeightedPoints
    _is_exact: ClassVar[bool | None] = None

    def states(self, step: Step) -> States:
        raise NotImplementedError

    @program
    def chain(self, model: Model, series: Series) -> Chain:
        return Chain.of(model, series, self.states(Step.of(model, series, 0)))

    def _points(self, model: Model, series: Series) -> PyTree:
        return self.states(Step.of(model, series, 0)).points

    @staged
    def log_likelihood(self, model: Model, series: Series, key: Array | None) -> Array:
        return passes.log_likelihood(self.chain(model, series), self._is_exact)

    @staged
    def filter(self, model: Model, series: Series, key: Array | None) -> DiscretePosterior:
        increments, _, probs = passes.filter(self.chain(model, series))
        return self._posterior(model, series, increments, probs, smoothed=False)

    @staged
    def smooth(self, model: Model, series: Series, key: Array | None) -> DiscretePosterior:
        increments, probs, _ = passes.smooth(self.chain(model, series))
        return self._posterior(model, series, increments, probs, smoothed=True)

    def _posterior(
        self, model: Model, series: Series, increments: Array, probs: Array, smoothed: bool
    ) -> DiscretePosterior:
        points, log_likelihood, bad = self._summary(model, series, increments)
        return DiscretePosterior(
            log_likelihood=log_likelihood,
            first_bad_step=bad,
            smoothed=smoothed,
            _states=self._marginals(points=points, weights=probs),
            _source=Source(self, model, series, None),
        )

    @program
    def _summary(self, model: Model, series: Series, increments: Array) -> PyTree:
        points = jax.vmap(lambda _: self._points(model, series))(increments)
        return points, total_log_likelihood(increments), first_bad_step(increments)

    def predicted_probs(self, model: Model, series: Series) -> Array:
        """NaN where the states do not hold the prediction, as when it is wider than a grid."""
        chain = self.chain(model, series)
        probs = passes.filter(chain).predicted
        total = probs.sum(axis=1)
        return select(chain.real & (jnp.abs(total - 1) < 1e-3), probs / total[:, None], jnp.nan)

    @program
    def predict(self, model: Model, series: Series, key: Array | None) -> Marginals:
        points, probs = self._points(model, series), self.predicted_probs(model, series)
        return over_steps(lambda step, p: Mixture.of(step, points, p, key), model, series, probs)

    def sample_paths(self, model: Model, series: Series, key: Array, num_paths: int) -> PyTree:
        indices = paths.sample(self.chain(model, series), key, num_paths)
        return _look_up(self._points(model, series), indices)

    def most_likely_path(self, model: Model, series: Series, key: Array | None) -> PyTree:
        return _look_up(self._points(model, series), paths.viterbi(self.chain(model, series)))

    def stream(self, belief: Belief | None, step: Step, key: Array | None) -> tuple[Belief, Array]:
        states = self.states(step)
        if belief is None:
            predicted = states.tabulate(step.initial()).log
        else:
            predicted = logspace.predict(belief.log_probs, states.transition(step).log)
        filtered, increment = logspace.update(predicted, states.observation(step).log)
        return Belief(states.points, filtered), increment

    def stream_marginals(self, belief: Belief) -> Marginals:
        return self._marginals(points=belief.points, weights=jnp.exp(belief.log_probs))

    def carry(
        self, function: Any, values: PyTree, old: Belief, new: Belief, step: Step, key: Array | None
    ) -> PyTree:
        def at(x: PyTree, log_arrival: Array) -> PyTree:
            logits = old.log_probs + log_arrival
            shares = jax.nn.softmax(logits, where=logits > -jnp.inf)
            return weighted_sum(shares, jax.vmap(function, (0, 0, None))(values, old.points, x))

        return jax.vmap(at, (0, 1))(new.points, self.states(step).transition(step).log)

    @staged
    def e_step(self, model: Model, series: Series, key: Array | None) -> tuple[Array, Expectations]:
        increments, probs, counts = passes.smooth(self.chain(model, series), True, self._is_exact)
        return passes.total(increments), Expectations(probs, counts, model)

    def draw(self, model: Model, series: Series, key: Array | None) -> tuple[None, PyTree, Any]:
        """On the host it finds out which pass is needed, so that `terms` holds no other."""
        chain, found = self.chain(model, series), _ScaledPass(is_exact=None)
        if is_concrete(chain) and chain.is_homogeneous:
            found = _ScaledPass(cond(passes.underflows(chain), lambda: False, lambda: True))
        return None, found, np.False_

    @program
    def terms(self, model: Model, series: Series, draws: _ScaledPass) -> Array:
        is_exact = self._is_exact or draws.is_exact
        return passes.log_likelihood(self.chain(model, series), is_exact)[None]

    def expect(
        self, functions: Functions, model: Model, series: Series, expectations: Expectations
    ) -> Statistics:
        initial, transition, observation = functions
        points, (probs, counts, old_model) = self._points(model, series), expectations
        first = Step.of(model, series, 0)

        def of_state(function: Any, step: Step, weights: Array) -> PyTree:
            return weighted_sum(weights, jax.vmap(lambda x: function(step, x))(points))

        def of_move(step: Step, weights: Array) -> PyTree:
            values = on_pairs(lambda previous, x: transition(step, previous, x), points)
            return weighted_sum(weights.ravel(), values)

        if changes_in_time(lambda step: of_move(step, counts), model, series):
            chain = self.chain(old_model, series)
            passed, last = logspace.messages(chain), jnp.sum(chain.real) - 1
            moves = logspace.sum_over_moves(
                lambda t: of_move(
                    Step.of(model, series, jnp.minimum(t, last)),
                    logspace.pair_probs(chain, passed, t),
                ),
                series.num_steps,
            )
        else:
            moves = of_move(first, counts)
        seen = over_steps(lambda step, p: of_state(observation, step, p), model, series, probs)
        seen = jax.tree.map(lambda a: a.sum(axis=0), seen)
        return Statistics(of_state(initial, first, probs[0]), moves, seen)


def _look_up(points: PyTree, indices: Array) -> PyTree:
    return blank_unless(indices >= 0, take(points, indices))
