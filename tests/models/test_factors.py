import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special, stats

import smcjax as smc
from smcjax.models import DynamicFactor, PoissonLDS

LOADINGS = np.array([[1.0, 0], [0.5, 0.8], [-0.7, 0.4], [0.3, -0.9], [0.6, 0.6]])
AR = np.array([[[0.6, 0.3], [-0.2, 0.5]], [[0.1, -0.2], [0.0, 0.2]]])


def path_cov(ar, length):
    """Of an autoregression with noise N(0, I), from its response to the last 200 impulses."""
    size, steps = len(ar[0]), length + 200
    lagged = sum(np.kron(np.eye(steps, k=-1 - i), a) for i, a in enumerate(np.asarray(ar)))
    response = linalg.solve_triangular(np.eye(size * steps) - lagged, np.eye(size * steps), lower=1)
    return response[200 * size :] @ response[200 * size :].T


def dense_log_likelihood(model, y):
    seen, loadings = ~np.isnan(y).ravel(), np.kron(np.eye(len(y)), model.loadings)
    cov = loadings @ path_cov(model.ar, len(y)) @ loadings.T
    for i, variance in enumerate(np.asarray(model.error_var)):
        ar = np.asarray(model.error_ar)[:, i, None, None]
        own = path_cov(ar, len(y)) if len(ar) else np.eye(len(y))
        cov[i :: y.shape[1], i :: y.shape[1]] += variance * own
    return stats.multivariate_normal(cov=cov[seen][:, seen]).logpdf((y - model.mean).ravel()[seen])


def factors(ar, shape, rng):
    """`(trials, steps, K)`, after a run-in."""
    x = rng.normal(size=(shape[0], shape[1] + 100, len(ar[0])))
    for t in range(len(ar), x.shape[1]):
        x[:, t] += sum(x[:, t - 1 - i] @ a.T for i, a in enumerate(ar))
    return x[:, 100:]


def with_gaps(y, rng):
    return np.where(rng.random(y.shape) < 0.1, np.nan, y)


@pytest.mark.parametrize("error_order", [0, pytest.param(2, marks=pytest.mark.slow)])
def test_a_factor_model_with_gaps_matches_a_dense_gaussian(error_order):
    rng = np.random.default_rng(0)
    model = DynamicFactor(
        num_channels=5,
        num_factors=2,
        order=2,
        error_order=error_order,
        mean=rng.normal(size=5),
        loadings=rng.normal(size=(5, 2)),
        ar=AR,
        error_ar=rng.uniform(-0.45, 0.45, (error_order, 5)),
        error_var=rng.uniform(0.5, 2, 5),
    )
    y = with_gaps(rng.normal(size=(12, 5)), rng)
    assert_allclose(smc.log_likelihood(model, y), dense_log_likelihood(model, y))


def test_a_factor_model_starts_near_the_truth_in_any_units():
    rng, units = np.random.default_rng(0), 10.0 ** np.arange(-4, 6, 2)
    y = 3 + factors(AR, (1, 20_000), rng)[0] @ LOADINGS.T + 0.7 * rng.normal(size=(20_000, 5))
    model = DynamicFactor(num_channels=5, num_factors=2, order=2)
    (start,) = model.starting_points(with_gaps(y * units, rng), None)
    assert_allclose(start.loadings / units[:, None], LOADINGS, atol=0.1)
    assert_allclose(start.ar, AR, atol=0.1)
    assert_allclose([start.mean / units, start.error_var / units**2], [5 * [3], 5 * [0.49]], 0.15)


@pytest.mark.slow
def test_a_factor_fit_has_the_maximum_and_the_errors_of_a_dense_gaussian(precision):
    rng, loadings = np.random.default_rng(1), LOADINGS[:3, :1]
    y = factors(AR[:1, :1, :1], (1, 60), rng)[0] @ loadings.T + 0.7 * rng.normal(size=(60, 3))
    y = with_gaps(y, rng)
    seen, lags = ~np.isnan(y).ravel(), linalg.toeplitz(np.arange(60))

    def loss(theta):
        weights, variances, ar = theta[:3], theta[3:6], theta[6]
        cov = np.kron(ar**lags / (1 - ar**2), np.outer(weights, weights))
        cov += np.diag(np.tile(variances, 60))
        return -stats.multivariate_normal(cov=cov[seen][:, seen]).logpdf(y.ravel()[seen])

    bounds = 3 * [(None, None)] + 3 * [(0.01, None)] + [(-0.95, 0.95)]
    best = optimize.minimize(loss, [*loadings[:, 0], 0.5, 0.5, 0.5, 0.6], bounds=bounds, tol=1e-12)
    moves = 1e-3 * np.eye(7)
    hessian = [
        [sum(s * t * loss(best.x + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in moves]
        for b in moves
    ]
    fit = smc.fit(DynamicFactor(num_channels=3), y, fixed="mean")
    estimates, errors = (
        np.concatenate([a.loadings[:, 0], a.error_var, a.ar[0, 0]])
        for a in (fit.model, fit.std_errors)
    )
    assert fit.status == "converged" and abs(fit.log_likelihood + best.fun) < 1e-3
    assert_allclose(estimates, best.x, atol=2e-3)
    assert_allclose(errors, np.sqrt(4e-6 * np.linalg.inv(hessian).diagonal()), rtol=0.01)


@pytest.mark.slow
def test_two_factors_are_identified_and_a_constant_channel_is_refused():
    rng = np.random.default_rng(2)
    y = factors(AR[:1], (2, 200), rng) @ LOADINGS.T + 0.7 * rng.normal(size=(2, 200, 5))
    y[1, :, 3] = 1
    with pytest.warns(UserWarning, match="refused: Channel 3 of y never changes"):
        fits = smc.fit_batch(DynamicFactor(num_channels=5, num_factors=2), smc.Panel(list(y)))
    fit = fits[0]
    assert fit.status == "converged" and fit.num_parameters == 5 + 9 + 4 + 5
    assert np.all(abs(fit.model.loadings - LOADINGS) <= 4 * fit.std_errors.loadings)
    assert np.all(abs(fit.model.ar - AR[:1]) <= 4 * fit.std_errors.ar)


COUNTS = np.array([[0, 2, 1, 0, 3], [1, np.nan, 0, 0, 5], [4, 1, 0, 2, 2], [2, 0, 1, 6, 1]])
SMALL = {
    "loadings": 0.6 * LOADINGS,
    "offset": np.linspace(-0.5, 0.5, 5),
    "transition_matrix": AR[0],
}


def dense_posterior():
    """The log-density of `COUNTS` and a path, and the Gaussian at its mode."""
    seen, prior = ~np.isnan(COUNTS).ravel(), stats.multivariate_normal(cov=path_cov(AR[:1], 4))
    design, y = np.kron(np.eye(4), SMALL["loadings"])[seen], COUNTS.ravel()[seen]

    def rates(x):
        return np.exp(np.tile(SMALL["offset"], 4)[seen] + x @ design.T)

    mode, precision = np.zeros(8), np.linalg.inv(prior.cov)
    for _ in range(30):
        cov = np.linalg.inv(precision + design.T * rates(mode) @ design)
        mode += cov @ (design.T @ (y - rates(mode)) - precision @ mode)
    return lambda x: prior.logpdf(x) + stats.poisson.logpmf(y, rates(x)).sum(axis=-1), mode, cov


def test_a_poisson_system_s_default_is_the_dense_laplace_approximation():
    log_joint, mode, cov = dense_posterior()
    exact = log_joint(mode) + np.linalg.slogdet(2 * np.pi * cov)[1] / 2
    model = PoissonLDS(num_channels=5, num_factors=2, **SMALL)
    assert_allclose(smc.log_likelihood(model, COUNTS), exact)


@pytest.mark.slow
def test_a_poisson_system_s_particles_match_importance_sampling():
    log_joint, mode, cov = dense_posterior()
    proposal = stats.multivariate_t(mode, cov, df=10, seed=0)
    paths = proposal.rvs(1_000_000)
    exact = special.logsumexp(log_joint(paths) - proposal.logpdf(paths)) - np.log(len(paths))
    model, method = PoissonLDS(num_channels=5, num_factors=2, **SMALL), smc.Particles(4096)
    keys = jax.random.split(jax.random.key(0), 20)
    found = np.array([smc.log_likelihood(model, COUNTS, key=key, method=method) for key in keys])
    assert abs(found.mean() - exact) < 4 * found.std() / np.sqrt(20) + 2e-3 < 0.02


def test_a_poisson_system_starts_near_the_truth():
    rng = np.random.default_rng(0)
    x = factors(AR[:1], (1, 100_000), rng)[0]
    y = with_gaps(rng.poisson(np.exp(SMALL["offset"] + x @ SMALL["loadings"].T)), rng)
    (start,) = PoissonLDS(num_channels=5, num_factors=2).starting_points(y, None)
    for name, value in SMALL.items():
        assert_allclose(getattr(start, name), value, atol=0.05)


@pytest.mark.slow
def test_a_poisson_system_is_recovered_from_trials_of_several_lengths():
    rng, offset = np.random.default_rng(1), SMALL["offset"] + 1.5
    y = rng.poisson(np.exp(offset + factors(AR[:1], (6, 60), rng) @ SMALL["loadings"].T))
    trials = smc.Panel([trial[: 60 - 3 * i] for i, trial in enumerate(with_gaps(y, rng))])
    fit = smc.fit(PoissonLDS(num_channels=5, num_factors=2), trials)
    assert fit.status == "converged" and fit.num_parameters == 9 + 5 + 4
    for name, value in (SMALL | {"offset": offset}).items():
        assert np.all(abs(getattr(fit.model, name) - value) <= 4 * getattr(fit.std_errors, name))


@pytest.mark.parametrize("kind", [DynamicFactor, PoissonLDS])
@pytest.mark.parametrize(
    "y",
    [
        [[1, 0, 2], [0, 3, 1]],
        np.arange(30).repeat(3).reshape(30, 3),
        [[1, np.nan, 2], [2, np.nan, 0], [np.nan, 1, 1], [np.nan, 0, 5]],
        np.eye(50, 3),
    ],
)
def test_awkward_data_give_valid_starts(kind, y):
    (start,) = kind(num_channels=3, num_factors=3).starting_points(np.array(y, float), None)
    assert np.all(np.diag(start.replace().loadings) > 0)


def test_given_values_are_kept_as_the_start():
    model = PoissonLDS(num_channels=5, num_factors=2, loadings=LOADINGS)
    (start,) = model.starting_points(COUNTS, None)
    assert_allclose(start.loadings, LOADINGS)
    assert not start.transition_matrix.any() and start.offset.any()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"num_factors": 4}, "at most 3"),
        ({"order": 0}, "order is 0"),
        ({"error_order": -1}, "error_order is -1"),
        ({"loadings": np.ones((1, 3))}, r"need shape \(3, 1\).*loadings=None"),
        ({"order": 2, "ar": [[[0.6]], [[0.5]]]}, "stationary"),
        ({"error_order": 1, "error_ar": [[0.0, -1.0, 0.5]]}, "stationary"),
    ],
)
def test_an_impossible_model_is_refused_with_a_remedy(settings, message):
    with pytest.raises(ValueError, match=message):
        DynamicFactor(num_channels=3, **settings)


def test_what_cannot_be_fitted_is_refused_before_compiling():
    model = PoissonLDS(num_channels=5, num_factors=2)
    with pytest.raises(ValueError, match="Channel 2 of y has no counts"):
        smc.fit(model, COUNTS * [1, 1, 0, 1, 1])
    with pytest.raises(ValueError, match="above its diagonal"):
        smc.fit(model.replace(loadings=np.ones((5, 2))), COUNTS)
    with pytest.raises(ValueError, match="takes no inputs"):
        smc.fit(model, COUNTS, inputs=np.arange(4.0))
