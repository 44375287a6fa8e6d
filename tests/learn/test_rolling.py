import jax
import numpy as np
import pandas as pd
import pytest

import smcjax as smc
from tests.examples import NoisyAR, noisy_ar_series
from tests.learn.batch.cases import Autoregression

Y = noisy_ar_series(40) + 3


def assert_closed_form(found, models):
    horizons, last = np.arange(1, 3), Y[found.origins - 1][:, None]
    mean, phi, sigma = (np.reshape(a, (-1, 1)) for a in (models.mean, models.phi, models.sigma))
    np.testing.assert_allclose(found.forecasts.mean, mean + phi**horizons * (last - mean))
    variance = np.broadcast_to(sigma**2 * (1 + (horizons - 1) * phi**2), (len(last), 2))
    np.testing.assert_allclose(found.forecasts.std**2, variance)
    np.testing.assert_array_equal(found.actual, Y[found.origins[:, None] + horizons - 1])


def test_each_origin_has_the_fit_and_the_forecast_of_the_data_before_it():
    found = smc.rolling_forecast(Autoregression(), Y, 2, start=30)
    assert found.origins.tolist() == list(range(30, 39))
    assert_closed_form(found, found.fits.model)
    alone = smc.fit(Autoregression(), Y[:33])
    assert found.fits.log_likelihood[3] == pytest.approx(alone.log_likelihood)


def test_later_data_change_no_earlier_forecast():
    changed = np.where(np.arange(40) < 34, Y, 50 - 7 * Y)
    one, other = (smc.rolling_forecast(Autoregression(), y, 2, start=30) for y in (Y, changed))
    for name in "mean", "std":
        ours, theirs = (np.asarray(getattr(a.forecasts, name)) for a in (one, other))
        np.testing.assert_allclose(ours[:5], theirs[:5], 1e-12)
        assert np.all(abs(ours[5:] - theirs[5:]) > 1e-3)


def test_the_number_of_origins_compiles_nothing_more(compiled):
    smc.rolling_forecast(Autoregression(), Y, 2, start=30)
    compiled.clear()
    smc.rolling_forecast(Autoregression(), Y, 2, start=15)
    assert compiled == []


def test_a_window_and_fewer_refits():
    found = smc.rolling_forecast(Autoregression(), Y, 2, start=30, refit=4, window=20)
    assert len(found.fits) == 3
    assert found.fits.model.phi[1] == pytest.approx(
        float(smc.fit(Autoregression(), Y[14:34]).model.phi)
    )
    assert_closed_form(found, jax.tree.map(lambda a: a.repeat(4)[:9], found.fits.model))


def test_a_given_model_is_scored_on_the_series_index():
    model, dates = Autoregression(mean=3.0, phi=0.7), pd.date_range("2020-01-01", periods=40)
    found = smc.rolling_forecast(model, pd.Series(Y, dates), 2, start=30, refit=False)
    assert_closed_form(found, model)
    table, summary = found.to_pandas(), found.summary()
    assert found.fits is None and table.loc[(dates[35], 2), "actual"] == Y[35]
    later = table.xs(2, level="steps ahead")
    assert summary["crps"][1] == pytest.approx(later["crps"].mean())
    assert summary["rmse"][1] == pytest.approx(np.sqrt(np.mean((later["mean"] - Y[31:]) ** 2)))


def test_an_origin_without_a_forecast_has_no_score():
    y = np.where(np.arange(40) < 32, np.nan, Y)
    table = smc.rolling_forecast(smc.models.LocalLevel(), y, start=30, refit=False).summary()
    assert np.isnan([table["rmse"], table["coverage"]]).all()
    assert "the last after 32 steps, have no forecast" in repr(table)


@pytest.mark.slow
def test_a_given_model_has_its_methods_doubts():
    with pytest.warns(UserWarning, match="grid"):
        smc.rolling_forecast(NoisyAR(), Y, start=38, refit=False, method=smc.Grid(-1.0, 1.0, 50))


@pytest.mark.slow
def test_particles_and_inputs_look_no_further_ahead():
    u, model = np.cos(np.arange(40.0)), smc.models.PoissonAR(coefficients=[0.5])
    counts = np.random.default_rng(0).poisson(np.exp(1 + u / 2))
    options = {"start": 30, "refit": False, "key": jax.random.key(0)}
    one = smc.rolling_forecast(model, counts, 2, inputs=u[:, None], **options)
    counts[34:], u[36:] = 0, 3
    other = smc.rolling_forecast(model, counts, 2, inputs=u[:, None], **options)
    np.testing.assert_array_equal(one.forecasts.mean[:5], other.forecasts.mean[:5])
    given = {"inputs": u[:32, None], "future_inputs": u[32:34, None], "key": jax.random.key(1)}
    alone = smc.forecast(model, counts[:32], 2, **given).observations
    np.testing.assert_allclose(one.forecasts.mean[2], alone.mean, 0.1)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"start": 40}, ValueError, "Give a start of at most 39"),
        ({"window": 0}, ValueError, "window is 0"),
        ({"y": smc.Panel([Y])}, TypeError, "one series"),
        ({"model": NoisyAR()}, TypeError, "needs a key"),
    ],
)
def test_a_mistake_in_the_call_raises(changes, error, message):
    with pytest.raises(error, match=message):
        smc.rolling_forecast(**{"model": Autoregression(), "y": Y, "start": 30} | changes)
