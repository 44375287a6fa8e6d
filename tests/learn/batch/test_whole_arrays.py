"""The control on whole arrays must take every series where `fit` takes it alone."""

import functools
import sys
import warnings

import jax
import numpy as np
import pytest

import smcjax as smc
from smcjax import dist
from smcjax.core.series import Series
from smcjax.learn import state
from smcjax.learn.batch import group, sweep
from tests.learn.batch.cases import Autoregression, assert_same, quietly, series, with_failures


def alone(model, y, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* did not converge")
        return smc.fit(model, y, **options)


def assert_as_alone(found, starts, rows, **options):
    for i, (start, y) in enumerate(zip(starts, rows, strict=True)):
        wanted = alone(start, y, **options)
        assert found.status[i] == wanted.status
        assert found.log_likelihood[i] == pytest.approx(wanted.log_likelihood, abs=1e-6)
        assert found.num_parameters[i] == wanted.num_parameters
        assert found.num_observations[i] == wanted.num_observations
        np.testing.assert_allclose(found[i].history[:3], wanted.history[:3], 1e-9)
        np.testing.assert_allclose(found.covariance[i], wanted.covariance, 0.01, 1e-6)


def regimes(count, length=80):
    random = np.random.default_rng(1)
    states = np.cumsum(random.random((count, length)) < 0.1, axis=1) % 2
    return random.normal(random.uniform(2, 4, (count, 1)) * states)


def test_compiled_control_takes_the_same_steps(monkeypatch):
    wanted = quietly(Autoregression(), smc.Panel(with_failures()))
    monkeypatch.setattr(sweep, "_WORTH_COMPILING", 0)
    found = quietly(Autoregression(), smc.Panel(with_failures()))
    assert_same(found, wanted, 9)
    assert not found.converged[9] and not wanted.converged[9]


def test_a_small_batch_compiles_no_control(compiled):
    class Fresh(Autoregression):
        pass

    smc.fit_batch(Fresh(), smc.Panel(series()))
    assert any("_derivatives" in name for name in compiled)
    assert not any("steps_of_stage" in name for name in compiled)
    assert len(set(compiled)) == len(compiled)


def test_local_levels_end_at_their_edges_as_they_do_alone():
    random = np.random.default_rng(0)
    steps, noise = random.normal(size=(2, 12, 30))
    rows = (
        np.cumsum(steps * np.tile([0, 1, 1], 4)[:, None], axis=1)
        + noise * np.tile([1, 0, 1], 4)[:, None]
    )
    found = quietly(smc.models.LocalLevel(), smc.Panel(rows))
    assert len(set(found.status)) > 2
    assert_as_alone(found, [smc.models.LocalLevel()] * 12, rows)


def test_hidden_markov_models_find_their_starts_and_ends_as_they_do_alone():
    rows = [*regimes(9), np.ones(80)]
    start = functools.partial(smc.HMM.from_data, num_states=2)
    found = quietly(start, smc.Panel(rows))
    assert "is constant" in found.status[9]
    assert_as_alone(found, map(start, rows[:9]), rows[:9])


def one_way():
    """No state is returned to, so a path that was all but impossible becomes the best."""
    random = np.random.default_rng(0)
    plain = np.repeat([0.0, 9.0], [100, 40]) + random.normal(size=140)
    misleading = np.repeat([0.0, 9.0, 0.0, 9.0], [10, 30, 90, 10]) + random.normal(size=140)
    emissions = dist.Normal([0.0, 9.0], 1.0)
    model = smc.HMM(
        initial_probs=[1, 0], transition_probs=[[0.9, 0.1], [0, 1]], emissions=emissions
    )
    return model, np.array([plain, misleading])


def test_side_by_side_only_the_series_that_underflows_is_undefined():
    (model, rows), lean = one_way(), smc.ForwardBackward().without_fallback()
    found = jax.jit(jax.vmap(lambda y: lean.log_likelihood(model, Series(y), None)))(rows)
    assert found[0] == pytest.approx(smc.log_likelihood(model, rows[0])) and np.isnan(found[1])


@pytest.mark.slow
def test_a_series_whose_scaled_pass_underflows_is_fitted_in_logarithms():
    model, rows = one_way()
    found = quietly(model, smc.Panel(rows), fixed="emissions")
    assert found.converged.all()
    assert_as_alone(found, [model] * 2, rows, fixed="emissions")


def test_the_python_calls_of_a_batch_hardly_grow_with_its_series(monkeypatch):
    """Without whole arrays, a series of this model takes over a thousand."""
    monkeypatch.setattr(sweep, "num_cores", lambda: 1)
    fit, counts = group.fit, []

    def count(frame, event, argument):
        counts[-1] += event == "call"

    def counted(*arguments):
        counts.append(0)
        sys.setprofile(count)
        try:
            return fit(*arguments)
        finally:
            sys.setprofile(None)

    random = np.random.default_rng(0)
    rows = [random.normal(size=n).cumsum() / 5 + random.normal(size=n) for n in range(40, 50)]
    smc.fit_batch(smc.models.AR(), smc.Panel(rows))
    monkeypatch.setattr(group, "fit", counted)
    for copies in 10, 30:
        assert smc.fit_batch(smc.models.AR(), smc.Panel(rows * copies)).converged.all()
    assert len(counts) == 2 and counts[1] - counts[0] < 200 * 60


def test_a_stage_traces_only_its_own_branch():
    y = regimes(1)[0]
    first = smc.fit_init(smc.HMM.from_data(y, 2), y)

    def text(is_starting):
        return str(jax.make_jaxpr(lambda a: state.steps_of_stage(a, 5, is_starting))(first))

    by_em, by_newton = text(True), text(False)
    assert "_m_step" in by_em and "_derivatives" not in by_em
    assert "_m_step" not in by_newton and "_derivatives" in by_newton


def test_a_users_starting_points_has_arrays_of_jax_and_may_not_lose_a_series():
    class Choosy(Autoregression):
        def starting_points(self, y, inputs):
            return [] if len(y) == 48 else [self.replace(mean=self.mean.at[()].set(y.mean()))]

    rows = series()
    found = quietly({name: Choosy(phi=0.1) for name in rows}, smc.Panel(rows), max_iterations=1)
    assert len(found) == 7 and "starting_points returned no model" in found["e"].status
    assert found["f"].parameter_history.mean[0] == pytest.approx(rows["f"].mean())


def test_the_threads_of_a_batch_have_the_callers_settings_but_always_compile(monkeypatch):
    fit, seen = group.fit, []

    def watched(*arguments):
        options = jax.numpy_rank_promotion, jax.threefry_partitionable
        seen.append((*(a.value for a in options), jax.config.jax_disable_jit))
        with jax.numpy_rank_promotion("allow"), jax.threefry_partitionable(True):
            return fit(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(group, "fit", watched)
        jax.config.update("jax_disable_jit", True)
        try:
            with jax.numpy_rank_promotion("warn"), jax.threefry_partitionable(False):
                quietly(Autoregression(), smc.Panel(series()), max_iterations=1)
        finally:
            jax.config.update("jax_disable_jit", False)
    assert seen == [("warn", False, False)]
