"""What all engines with a Gaussian posterior share, and every verb for those that are linear."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.loops import map_steps
from smcjax.core.marginals import Marginals
from smcjax.core.method import Expecting, Functions, Statistics
from smcjax.core.model import Model
from smcjax.core.posterior import Source
from smcjax.core.program import program
from smcjax.core.series import Series
from smcjax.core.steps import Step, signature
from smcjax.core.types import PyTree, blank_unless, select
from smcjax.gaussian import covariance, passes
from smcjax.gaussian.diffuse import Belief, Directions
from smcjax.gaussian.marginals import GaussianMarginals, Layout
from smcjax.gaussian.posterior import GaussianPosterior, expect, expect_pair
from smcjax.gaussian.structure import structure
from smcjax.gaussian.system import System


class Moments(NamedTuple):
    """Of the smoothed states, with time first. Row t of `lag_one_cov` is Cov(x[t], x[t + 1])."""

    mean: Array
    cov: Array
    lag_one_cov: Array


@dataclasses.dataclass(frozen=True)
class GaussianMethod(Expecting):
    """A subclass gives `infer`."""

    def infer(self, model: Model, series: Series, smoothed: bool) -> passes.Result:
        raise NotImplementedError

    @program
    def filter(self, model: Model, series: Series, key: Array | None) -> GaussianPosterior:
        return self._posterior(model, series, smoothed=False)

    @program
    def smooth(self, model: Model, series: Series, key: Array | None) -> GaussianPosterior:
        return self._posterior(model, series, smoothed=True)

    def most_likely_path(self, model: Model, series: Series, key: Array | None) -> PyTree:
        result = self.infer(model, series, smoothed=True)
        path = state_layout(model, series).unflatten(result.states.mean)
        return blank_unless(result.first_bad_step < 0, path)

    @program
    def e_step(self, model: Model, series: Series, key: Array | None) -> tuple[Array, Moments]:
        states, lag_one_cov, log_likelihood, _ = self.infer(model, series, smoothed=True)
        assert lag_one_cov is not None
        return log_likelihood, Moments(states.mean, states.cov, lag_one_cov)

    def expect(
        self, functions: Functions, model: Model, series: Series, expectations: Moments
    ) -> Statistics:
        (mean, cov, lag_one_cov), layout = expectations, state_layout(model, series)
        steps = jnp.arange(series.num_steps)

        def of_state(function: Any, t: Array | int) -> PyTree:
            return expect(
                functools.partial(function, Step.of(model, series, t)), layout, mean[t], cov[t]
            )

        def of_move(t: Array) -> PyTree:
            function = functools.partial(functions.transition, Step.of(model, series, t))
            return expect_pair(
                function, layout, mean[t - 1], mean[t], cov[t - 1], cov[t], lag_one_cov[t - 1]
            )

        def total(function: Any, steps: Array) -> PyTree:
            real = series.is_real(steps)
            rows = map_steps(jax.checkpoint(function), jnp.where(real, steps, steps[:1]))
            return jax.tree.map(lambda a: select(real, a, 0).sum(axis=0), rows)

        seen = total(functools.partial(of_state, functions.observation), steps)
        return Statistics(of_state(functions.initial, 0), total(of_move, steps[1:]), seen)

    def _posterior(self, model: Model, series: Series, smoothed: bool) -> GaussianPosterior:
        result = self.infer(model, series, smoothed)
        return GaussianPosterior(
            log_likelihood=result.log_likelihood,
            first_bad_step=result.first_bad_step,
            smoothed=smoothed,
            _states=marginals(result.states, state_layout(model, series)),
            _lag_one_cov=result.lag_one_cov,
            _source=Source(self, model, series, None),
        )

    def gains(self, model: Model, series: Series) -> Array:
        raise self._lacks("gains")


@dataclasses.dataclass(frozen=True)
class LinearMethod(GaussianMethod):
    """A subclass gives the `system` that is the model, or that stands in for it."""

    def system(self, model: Model, series: Series) -> System:
        raise NotImplementedError

    def _passes(self, system: System, flat: Directions) -> Any:
        """What has this form's `filter` and `smooth`."""
        return covariance

    def infer(self, model: Model, series: Series, smoothed: bool) -> passes.Result:
        system, flat = self.system(model, series), structure(model, series).diffuse
        form = self._passes(system, flat)
        return passes.run(form.smooth if smoothed else form.filter, system, flat)

    @program
    def predict(self, model: Model, series: Series, key: Array | None) -> Marginals:
        return marginals(self._ahead(model, series)[0], structure(model, series).observation)

    def gains(self, model: Model, series: Series) -> Array:
        return self._ahead(model, series)[1]

    def sample_paths(self, model: Model, series: Series, key: Array, num_paths: int) -> PyTree:
        found = structure(model, series)
        paths = passes.sample(self.system(model, series), found.diffuse, key, num_paths)
        return found.state.unflatten(paths)

    def _ahead(self, model: Model, series: Series) -> tuple[Belief, Array]:
        system, flat = self.system(model, series), structure(model, series).diffuse
        filtered = passes.run(self._passes(system, flat).filter, system, flat)
        belief, gains = passes.predictions(system, flat, filtered.states)
        steps, bad = jnp.arange(series.num_steps), filtered.first_bad_step
        known = series.is_real(steps) & ((bad < 0) | (steps <= bad))
        mean, cov, gains = blank_unless(known, (belief.mean, belief.cov, gains))
        return belief._replace(mean=mean, cov=cov), gains


def state_layout(model: Model, series: Series) -> Layout:
    return Layout.of(signature(model, series.inputs).state)


def marginals(belief: Belief, layout: Layout) -> GaussianMarginals:
    mean, cov = Belief.limit(belief) if belief.mean.ndim == 1 else jax.vmap(Belief.limit)(belief)
    return GaussianMarginals(flat_mean=mean, cov=cov, layout=layout)
