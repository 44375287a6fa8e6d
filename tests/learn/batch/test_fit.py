import jax
import numpy as np
import optax
import pytest

import smcjax as smc
from smcjax import dist
from smcjax.core.platform import accelerator_path
from smcjax.learn.batch import data, fit_batch
from tests.examples import NoisyAR, noisy_ar_series
from tests.learn.batch.cases import (
    Autoregression,
    assert_same,
    exact,
    quietly,
    series,
    with_failures,
)


def test_each_series_is_at_the_maximum_of_its_exact_likelihood(fits):
    assert fits.converged.all()
    function = jax.jit(lambda p, y: exact(*p, y))
    for i, y in enumerate(series().values()):
        point = np.array([fits.model.mean[i], fits.model.phi[i], fits.model.sigma[i]])
        assert fits.log_likelihood[i] == pytest.approx(float(function(point, y)), abs=1e-9)
        covariance = np.linalg.inv(-jax.hessian(function)(point, y))
        score = jax.grad(function)(point, y)
        assert score @ covariance @ score < 1e-8
        np.testing.assert_allclose(fits.covariance[i], covariance, 1e-3, 1e-6)
        assert fits.std_errors.phi[i] == pytest.approx(covariance[1, 1] ** 0.5, rel=1e-4)


def test_a_member_is_the_fit_that_its_series_has_alone(fits):
    member, alone = fits["b"], smc.fit(Autoregression(), series()["b"])
    assert member.summary() == alone.summary()
    np.testing.assert_allclose(member.history, alone.history, atol=1e-9)
    np.testing.assert_allclose(member.parameter_history.phi, alone.parameter_history.phi, 1e-8)
    np.testing.assert_allclose(member.posterior.mean, alone.posterior.mean, atol=1e-8)
    assert member.resume().log_likelihood == pytest.approx(alone.log_likelihood, abs=1e-8)
    assert fits[1] is member and len(fits) == 7
    assert (fits.aic[1], fits.bic[1]) == pytest.approx((alone.aic, alone.bic))
    with pytest.raises(KeyError, match="no series named 'z'"):
        fits["z"]


def test_failures_are_flagged_and_change_no_other_result(fits):
    with pytest.warns(UserWarning, match="3 of 10 fits did not converge.*'constant'"):
        found = fit_batch(Autoregression(), smc.Panel(with_failures()))
    assert_same(found, fits, 7)
    assert "is constant" in found.status[7] and "no observations" in found.status[8]
    assert not found.converged[7:].any() and np.isnan(found.std_errors.phi[7:]).all()
    assert found["empty"].status == found.status[8]


def test_results_do_not_depend_on_chunks_or_on_the_accelerator_path(fits):
    with accelerator_path():
        assert_same(quietly(Autoregression(), smc.Panel(with_failures()), chunk_size=3), fits, 7)


@pytest.mark.slow
def test_short_series_do_not_pay_for_a_long_one(fits, monkeypatch):
    lengths = np.array([100] * 500 + [50_000, 30_000] + [90] * 500 + [3])
    assert data.padded_lengths(lengths).tolist() == [100] * 500 + [50_000] * 2 + [100] * 501
    monkeypatch.setattr(data, "_WORTH_COMPILING", 0)
    panel = smc.Panel(series() | {"long": noisy_ar_series(200)})
    assert data.padded_lengths(np.asarray(panel.lengths)).tolist() == [60] * 7 + [200]
    assert_same(fit_batch(Autoregression(), panel), fits, 7)


class TwoPeaks(Autoregression):
    """Its level has a lower peak near a = -1 and a higher one near a = 1."""

    def observation(self, x, u):
        return dist.Delta(x + self.mean / 3 - (self.mean**2 - 1) ** 2)


def test_each_series_keeps_its_best_start_and_says_whether_they_agreed():
    y = noisy_ar_series(40, phi=0.0) + 3
    left, right = TwoPeaks(mean=-1.0), TwoPeaks(mean=1.0)
    starts = {"x": [left, right], "y": left, 2: [right, right.replace(sigma=2.0)]}
    found = fit_batch(starts, smc.Panel({"x": y, "y": y, "z": y}), fixed="phi")
    peaks = np.sort(np.roots([-4, 0, 4, 1 / 3]))
    np.testing.assert_allclose(found.model.mean, peaks[[2, 0, 2]], atol=1e-4)
    assert (found.num_starts.tolist(), found.num_agreed.tolist()) == ([2, 1, 2], [1, 1, 2])
    assert "1 of 2 starts" in found["x"].summary() and "disagreed for 1" in found.summary()
    assert (found.model.phi == 0.1).all() and not found.std_errors.phi.any()


def test_a_series_without_a_start_is_flagged(fits):
    def start(y):
        return Autoregression(sigma=1.0 if len(y) > 2 else -1.0)

    found = quietly(start, smc.Panel(series() | {"short": [1.0, 2.0]}))
    assert_same(found, fits, 7)
    assert found.status[7].startswith("refused: Autoregression.sigma is -1")
    assert np.isnan(found.model.phi[7]) and not found["short"].converged


@pytest.mark.slow
def test_ready_made_models_use_their_own_starts_and_inputs():
    inputs = {name: np.cos(np.arange(len(y)) + y[0]) for name, y in series().items()}
    data = {name: 1e3 * (y + 4 * inputs[name]) for name, y in series().items()}
    model = smc.models.RegressionWithARMAErrors(ar=[0.0], ma=[0.0], coefficients=0.0)
    found = fit_batch(lambda y, u: model, smc.Panel(data, inputs))
    alone = smc.fit(model, data["d"], inputs=inputs["d"])
    assert found["d"].log_likelihood == pytest.approx(alone.log_likelihood, abs=1e-6)
    assert np.all(abs(found.model.coefficients - 4e3) < 4 * found.std_errors.coefficients)
    assert (found.num_starts == 2).all()


@pytest.mark.slow
def test_em_on_hidden_markov_models_ends_where_it_does_alone():
    counts = np.random.default_rng(0).poisson(np.tile(np.repeat([3, 9], 12), 4))
    panel, options = (
        smc.Panel([counts[:70], counts]),
        {"optimizer": smc.EM(), "fixed": "initial_probs"},
    )
    found = fit_batch(lambda y: smc.HMM.from_data(y, 2, dist.Poisson), panel, **options)
    alone = smc.fit(smc.HMM.from_data(counts[:70], 2, dist.Poisson), counts[:70], **options)
    assert found.log_likelihood[0] == pytest.approx(alone.log_likelihood, abs=1e-6)
    assert found[0].summary() == alone.summary()


def test_optax_reaches_the_same_maxima_and_a_limit_is_reported(fits):
    options = {"optimizer": optax.adam(0.1)}
    found = fit_batch(Autoregression(), smc.Panel(series()), **options)
    np.testing.assert_allclose(found.log_likelihood, fits.log_likelihood, atol=1e-3)
    cut = quietly(Autoregression(), smc.Panel(series()), max_iterations=40, **options)
    assert all(status.startswith("out of iterations") for status in cut.status)
    assert (cut.num_iterations == 40).all()


@pytest.mark.slow
def test_with_particles_a_series_has_the_key_of_its_position(float32):
    rows, key = [noisy_ar_series(n, seed) for seed, n in enumerate([60, 80, 80])], jax.random.key(1)
    options = {"fixed": "noise", "method": smc.Particles(128, proposal="laplace")}
    found = fit_batch(NoisyAR(), smc.Panel(rows), key=key, chunk_size=2, **options)
    for i in 1, 2:
        alone = smc.fit(NoisyAR(), rows[i], key=jax.random.fold_in(key, i), **options)
        assert found.log_likelihood[i] == pytest.approx(alone.log_likelihood, abs=1e-3)
        np.testing.assert_array_equal(
            *(jax.random.key_data(a._state._key) for a in (found[i], alone))
        )
        assert found.model.phi[i] == pytest.approx(float(alone.model.phi), abs=1e-3)
        assert found[i]._method == alone._method


def test_the_table_has_a_row_for_each_series(fits):
    table = fits.to_pandas()
    assert list(table.index) == list(series()) and table["converged"].all()
    assert table.loc["e", "phi"] == float(fits["e"].model.phi)
    assert table.loc["e", "phi std_error"] == pytest.approx(fits["e"].std_errors.phi)
    assert table["num_observations"].tolist() == [len(y) for y in series().values()]


def test_the_progress_bar_counts_series(fits, capsys):
    fit_batch(Autoregression(), smc.Panel(series()), progress=True)
    assert "0/7" in capsys.readouterr().err


def test_a_value_outside_the_support_is_named_by_its_place_in_the_panel(monkeypatch):
    monkeypatch.setattr(data, "_STEPS_CHECKED", 4)
    panel = smc.Panel([[1, 2], [3, 4], [5, 6], [7, 8.5], [9, 9]])
    with pytest.raises(ValueError, match=r"y\[3, 1\] is 8.5"):
        fit_batch(smc.models.PoissonAR(), panel, key=jax.random.key(0))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"panel": np.ones((3, 9))}, TypeError, "Wrap the series in smc.Panel"),
        ({"model": Autoregression}, TypeError, "model is a class"),
        ({"model": []}, ValueError, "empty list"),
        ({"model": {"a": Autoregression()}}, ValueError, "no start for series 'b'"),
        ({"model": [Autoregression(), TwoPeaks()]}, ValueError, "starts differ"),
        ({"model": lambda y: Autoregression(phi=2)}, ValueError, "No series has a start"),
        ({"model": NoisyAR()}, TypeError, "needs a key"),
        ({"optimizer": smc.EM()}, ValueError, "EM cannot fit"),
        ({"fixed": ("mean", "phi", "sigma")}, ValueError, "no free parameter"),
        ({"shared": "pih"}, ValueError, "Did you mean 'phi'"),
        ({"shared": "phi", "fixed": "phi"}, ValueError, "not a free parameter"),
        ({"shared": ("mean", "phi", "sigma")}, ValueError, r"use smc.fit\(model, panel\)"),
        ({"chunk_size": 0}, ValueError, "chunk_size is 0"),
        ({"devices": 2}, TypeError, "list of different devices"),
        ({"checkpoint": "no/such/folder"}, FileNotFoundError, "does not exist"),
    ],
)
def test_a_mistake_in_the_call_raises(changes, error, message):
    with pytest.raises(error, match=message):
        fit_batch(**{"model": Autoregression(), "panel": smc.Panel(series())} | changes)
