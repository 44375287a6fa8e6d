import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, signal, stats

import smcjax as smc
from smcjax.models import SARIMAX
from tests import reference

AIRLINE = {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, 12)}


def polynomials(model):
    """Those of the autoregression, of the moving average and of the differences."""
    (_, d, _), (_, seasonal_d, _, period) = model.order, model.seasonal_order

    def seasonal(values):
        return np.append(1, np.kron(values, np.eye(max(period, 1))[-1]))

    differences = np.ones(1)
    for factor in d * [[1, -1]] + seasonal_d * [seasonal([-1])]:
        differences = np.convolve(differences, factor)
    ar = np.convolve(np.append(1, -model.ar), seasonal(-model.seasonal_ar))
    return ar, np.convolve(np.append(1, model.ma), seasonal(model.seasonal_ma)), differences


def differenced_cov(model, length):
    ar, ma, _ = polynomials(model)
    impulse = signal.lfilter(ma, ar, np.eye(1, 2000)[0])
    lags = [impulse[: 2000 - k] @ impulse[k:] for k in range(length)]
    return float(model.noise_var) * linalg.toeplitz(lags)


def dense(model, y, inputs=None):
    """The log-likelihood, and each step's mean and deviation, with the first values unknown."""
    differences, seen = polynomials(model)[2], ~np.isnan(y)
    sums = signal.lfilter([1], differences, np.eye(len(y)), axis=0)
    cov, flat = sums @ differenced_cov(model, len(y)) @ sums.T, sums[:, : len(differences) - 1]
    mean = float(model.mean or 0) + float(model.drift or 0) * sums.sum(axis=1)
    mean += 0 if inputs is None else inputs @ np.asarray(model.coefficients)
    known = np.block([[cov[seen][:, seen], flat[seen]], [flat[seen].T, 0 * flat.T @ flat]])
    residual, cross = np.append((y - mean)[seen], 0 * flat[0]), np.hstack([cov[:, seen], flat])
    weights = np.linalg.solve(known, residual)
    constant = (seen.sum() - flat.shape[1]) * np.log(2 * np.pi)
    variance = np.diag(cov - cross @ np.linalg.solve(known, cross.T))
    log_likelihood = -(constant + np.linalg.slogdet(known)[1] + residual @ weights) / 2
    return log_likelihood, mean + cross @ weights, np.sqrt(abs(variance))


def drawn(order, seasonal_order, **rest):
    rng = np.random.default_rng(0)
    names = "ar", "ma", "seasonal_ar", "seasonal_ma"
    sizes = order[0], order[2], seasonal_order[0], seasonal_order[2]
    values = {name: rng.uniform(-0.45, 0.45, n) for name, n in zip(names, sizes, strict=True)}
    return SARIMAX(order=order, seasonal_order=seasonal_order, noise_var=0.7, **values | rest)


def simulated(model, length, seed=0):
    ar, ma, differences = polynomials(model)
    noise = np.random.default_rng(seed).normal(size=length + 200) * float(model.noise_var) ** 0.5
    w = signal.lfilter(ma, ar, noise)[200:] + float(model.drift or 0)
    return 50 + signal.lfilter([1], differences, w)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("order", "seasonal_order", "level"),
    [
        ((2, 1, 1), (1, 1, 1, 3), "drift"),
        slow((1, 0, 2), (2, 0, 1, 4), "mean"),
        slow((0, 1, 0), (0, 0, 0, 0), "drift"),
        slow((0, 2, 4), (0, 0, 0, 0), "drift"),
        slow((0, 0, 0), (0, 0, 0, 0), "mean"),
        slow((1, 0, 0), (0, 2, 0, 2), "drift"),
    ],
)
def test_gaps_regressors_and_forecasts_match_a_dense_gaussian(order, seasonal_order, level):
    model = drawn(order, seasonal_order, coefficients=[1.0, -2.0], **{level: 0.3})
    u, y = np.random.default_rng(1).normal(size=(36, 2)), simulated(model, 36) - 50
    y[[0, 2, 11, 12, 20, *range(29, 36)]] = np.nan
    exact, mean, std = dense(model, y, u)
    assert_allclose(smc.log_likelihood(model, y[:30], inputs=u[:30]), exact)
    ahead = smc.forecast(model, y[:30], 6, inputs=u[:30], future_inputs=u[30:]).observations
    assert_allclose([ahead.mean, ahead.std], [mean[30:], std[30:]])


@pytest.mark.slow
def test_the_first_state_fills_the_gaps():
    model = drawn((1, 1, 0), (0, 1, 1, 4))
    y = simulated(model, 30)
    y[[1, 14, 15]] = np.nan
    assert_allclose(smc.smooth(model, y).mean[:, 0], dense(model, y)[1])


@pytest.mark.slow
@pytest.mark.parametrize("form", ["covariance", "square-root"])
def test_the_likelihood_is_that_of_the_differences(form):
    model = drawn((1, 1, 1), (0, 1, 1, 4))
    y = simulated(model, 40)
    w = np.diff(y[4:] - y[:-4])
    exact = stats.multivariate_normal(cov=differenced_cov(model, len(w))).logpdf(w)
    assert_allclose(smc.log_likelihood(model, y, method=smc.Kalman(form)), exact)


@pytest.mark.slow
def test_simulated_differences_have_the_model_s_moments():
    model, count = drawn((1, 1, 1), (1, 0, 0, 3), drift=2.0), 20_000
    keys = jax.random.split(jax.random.key(0), count)
    w = np.diff(jax.vmap(lambda key: smc.simulate(model, 7, key=key)[1])(keys))
    cov = differenced_cov(model, 6)
    assert_allclose(w.mean(axis=0), 2, atol=4 * np.sqrt(cov[0, 0] / count))
    assert_allclose(np.cov(w.T), cov, atol=4 * cov[0, 0] * np.sqrt(2 / count))


@pytest.mark.slow
def test_the_airline_model_has_its_published_estimates(precision):
    """Box and Jenkins's series G, as R's `arima` fits it."""
    fit = smc.fit(SARIMAX(**AIRLINE), np.log(reference.series("airline")["passengers"]))
    assert fit.status == "converged" and fit.num_parameters == 3
    slack = 1e-4 if precision == "float64" else 2e-3
    assert_allclose(fit.log_likelihood, 244.6965, atol=slack)
    assert fit.num_observations == 131
    assert_allclose(fit.bic, 3 * np.log(131) - 2 * 244.6965, atol=2 * slack)
    assert_allclose([*fit.model.ma, *fit.model.seasonal_ma], [-0.4018, -0.5569], atol=slack)
    assert_allclose([*fit.std_errors.ma, *fit.std_errors.seasonal_ma], [0.0896, 0.0731], atol=2e-4)
    assert_allclose(fit.model.noise_var, 0.001348, rtol=5e-3)


@pytest.mark.slow
def test_a_batch_with_gaps_and_a_regressor_reaches_the_dense_maxima():
    orders, u = ((1, 1, 0), (0, 0, 1, 4)), np.random.default_rng(2).normal(size=(60, 1))
    ys = [1e3 * (simulated(drawn(*orders, drift=0.5), 60, seed) + 2 * u[:, 0]) for seed in (0, 1)]
    ys[0][[3, 30, 31]], ys[1][5::7] = np.nan, np.nan
    start = SARIMAX(order=orders[0], seasonal_order=orders[1], drift=0.0, coefficients=[0.0])

    def loss(theta, y):
        ar, ma, drift, weight, log_var = *np.tanh(theta[:2]), *theta[2:]
        values = {"ar": ar, "seasonal_ma": ma, "drift": 1e3 * drift, "coefficients": [1e3 * weight]}
        return -dense(start.replace(**values, noise_var=1e6 * np.exp(log_var)), y, u)[0]

    fits = smc.fit_batch(start, smc.Panel(ys, [u, u]))
    assert fits.num_observations.tolist() == [a.num_observations for a in fits] == [56, 51]
    for fit, y in zip(fits, ys, strict=True):
        best = optimize.minimize(loss, [0, 0, 0.5, 2, 0], args=(y,))
        assert fit.status == "converged" and abs(fit.log_likelihood + best.fun) < 1e-5


def test_a_start_is_near_the_truth_despite_gaps():
    truth = SARIMAX(**AIRLINE, ma=-0.4, seasonal_ma=-0.6, drift=0.3, noise_var=4.0)
    rng = np.random.default_rng(0)
    u = rng.normal(size=4000)
    y = np.where(rng.random(4000) < 0.02, np.nan, simulated(truth, 4000) + 5 * u)
    start = SARIMAX(**AIRLINE, drift=0.0, coefficients=[0.0]).starting_points(y, u)[0]
    found = [*start.ma, *start.seasonal_ma, start.drift, *start.coefficients, start.noise_var]
    assert_allclose(found, [-0.4, -0.6, 0.3, 5, 4], rtol=0.25)


@pytest.mark.parametrize(
    "y", [np.arange(19) ** 3, np.arange(40), np.tile([1, np.nan, 3], 20), np.tile([np.nan, 2], 20)]
)
def test_awkward_data_give_valid_starts(y):
    model = SARIMAX(order=(1, 1, 1), seasonal_order=(1, 1, 1, 12), coefficients=[0.0])
    starts = model.starting_points(np.array(y, float), np.cos(np.arange(len(y))))
    assert starts and all(start.replace().noise_var > 0 for start in starts)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"order": (1, 1)}, r"3 whole numbers: \(p, d, q\)"),
        ({"order": (1, -1, 0)}, r"order\[1\] is -1"),
        ({"order": (1, 0.5, 0)}, r"order\[1\] must be a Python int"),
        ({"seasonal_order": (0, 1, 1)}, "4 whole numbers"),
        ({"seasonal_order": (0, 1, 1, 1)}, r"as in \(0, 1, 1, 12\)"),
        ({"order": (4, 0, 0), "seasonal_order": (1, 0, 0, 4)}, "both have a term at lag 4"),
        ({"order": (2, 0, 0), "ar": [0.5]}, r"need shape \(2,\).*ar=None"),
        ({"order": (0, 1, 0), "mean": 3.0}, "drift=0.0"),
        ({"drift": 0.0}, "takes no differences"),
        ({"seasonal_order": (1, 0, 0, 4), "seasonal_ar": [1.0]}, "stationary"),
    ],
)
def test_an_impossible_model_is_refused_with_a_remedy(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        SARIMAX(**settings)


def test_data_that_the_differences_remove_are_refused():
    t, model = np.arange(40.0), SARIMAX(**AIRLINE)
    with pytest.raises(ValueError, match="15 values, and the differences use up 13"):
        smc.fit(model, np.sqrt(t[:15]))
    inputs = np.column_stack([np.cos(t), np.cos(np.pi * t / 6)])
    with pytest.raises(ValueError, match="remove column 1 of inputs"):
        smc.fit(model.replace(coefficients=[0.0, 0.0]), np.sqrt(t), inputs=inputs)
