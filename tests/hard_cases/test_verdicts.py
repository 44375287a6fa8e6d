"""`converged` and `boundary` promise a local maximum, and a missing error has a reason."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import smcjax as smc
from benchmarks import verdicts
from benchmarks.verdicts import NoisyAR
from smcjax import dist

pytestmark = pytest.mark.filterwarnings("ignore:The fit of")
KALMAN, KEY = smc.Kalman(), jax.random.key(0)


def noisy_ar(seed):
    random = np.random.default_rng(seed)
    x = [random.normal() * 0.5 / np.sqrt(1 - 0.9**2)]
    for _ in range(99):
        x.append(0.9 * x[-1] + 0.5 * random.normal())
    return np.array(x) + random.normal(size=100)


def estimates(model):
    return np.array([model.phi, model.sigma, model.tau])


@pytest.mark.slow
@pytest.mark.parametrize("start", [{"sigma": 1e-4}, {"tau": 1e-3}])
def test_particles_leave_an_edge_from_which_the_likelihood_rises(float32, start):
    fit = smc.fit(NoisyAR(**start), noisy_ar(0), key=KEY, method=smc.Particles())
    assert fit.status == "converged"
    assert estimates(fit.model) == pytest.approx([0.894, 0.401, 1.002], abs=0.015)


def test_a_noise_that_vanishes_at_one_autocorrelation_returns_at_another(float32):
    fit = smc.fit(NoisyAR(phi=-0.9, sigma=0.01), noisy_ar(3), method=KALMAN)
    assert fit.status == "converged"
    assert estimates(fit.model) == pytest.approx([0.710, 0.707, 0.898], abs=0.002)


@pytest.mark.slow
def test_compiled_steps_and_batches_probe_too(float32):
    start, y = NoisyAR(phi=-0.9, sigma=0.01), noisy_ar(3)
    state = smc.fit_init(start, y, method=KALMAN)
    while not state.done:
        state = smc.fit_step(state)
    batch = smc.fit_batch(start, smc.Panel([y, y]), method=KALMAN)
    assert state.converged and batch.converged.all()
    for model in state.model, batch[1].model:
        assert estimates(model) == pytest.approx([0.710, 0.707, 0.898], abs=0.002)


@pytest.mark.slow
def test_a_shared_parameter_leaves_a_false_edge(float32):
    panel, start = smc.Panel([noisy_ar(0), noisy_ar(3)]), NoisyAR(phi=-0.9, sigma=0.01)
    joint = smc.fit_batch(start, panel, shared=["phi", "sigma"], fixed="mu", method=KALMAN)

    def loss(v):
        rows = zip(v[2:], (noisy_ar(0), noisy_ar(3)), strict=True)
        return -sum(verdicts.exact_noisy_ar([0, *v[:2], noise], y) for noise, y in rows)

    best = optimize.minimize(loss, [0.8, 1, 1, 1], method="Nelder-Mead").x
    assert joint.converged.all() and joint[0].model.phi == pytest.approx(best[0], abs=0.005)


@pytest.mark.slow
def test_an_optax_optimiser_at_rest_on_a_false_edge_has_not_converged(float32):
    options = {"method": KALMAN, "optimizer": optax.lbfgs(), "max_iterations": 100}
    fit = smc.fit(NoisyAR(phi=-0.9, sigma=1e-4), noisy_ar(3), **options)
    assert fit.status.startswith("out of iterations") and "nats short" in fit.status


def test_a_curved_valley_is_followed_up_from_an_edge(float32):
    """No straight move gains 0.001 nats here, and the top is 0.34 higher."""
    random = np.random.default_rng([1, 1])
    y = np.where(verdicts.SEEN["a third"](random), verdicts.NOISY_AR.simulate(random), np.nan)
    fit = smc.fit(NoisyAR(tau=1e-3), y, method=KALMAN)
    assert fit.converged and verdicts.gain(verdicts.NOISY_AR, fit.model, y) < 0.001


@pytest.mark.slow
def test_a_faint_rise_along_a_ridge_is_followed_from_an_edge():
    """The best straight move gains 0.0005 nats here, and the top is 0.065 higher."""
    random = np.random.default_rng([11, 2])
    y = verdicts.NOISY_AR.simulate(random)
    y[~verdicts.SEEN["every fifth"](random)] = np.nan
    fit = smc.fit(NoisyAR(sigma=1e-4), y, method=KALMAN)
    assert fit.converged and verdicts.gain(verdicts.NOISY_AR, fit.model, y) < 0.001


@pytest.mark.slow
@pytest.mark.parametrize("limit", [5, 6])
def test_a_limit_that_cuts_the_second_attempt_short_leaves_no_verdict(float32, limit):
    random = np.random.default_rng([1, 1])
    y = np.where(verdicts.SEEN["a third"](random), verdicts.NOISY_AR.simulate(random), np.nan)
    fit = smc.fit(NoisyAR(tau=1e-3), y, method=KALMAN, max_iterations=limit)
    assert fit.status.startswith("out of iterations")
    assert verdicts.gain(verdicts.NOISY_AR, fit.resume().model, y) < 0.001


def test_a_true_edge_is_still_a_boundary(float32):
    y = noisy_ar(0).cumsum()
    y = y - y.mean()
    fit = smc.fit(NoisyAR(), y, method=KALMAN)
    assert fit.status == "boundary: the maximum is at the edge of the range of tau."
    assert verdicts.gain(verdicts.NOISY_AR, fit.model, y) < 0.001


class PlainAR(smc.Model):
    """It has no starts of its own, and its coefficient no constraint."""

    mean: float = 0.0
    ar: float = 2e-4
    scale: float = smc.param(1.0, smc.positive)

    def initial(self, u):
        return dist.Normal(self.mean, self.scale / jnp.sqrt(1 - self.ar**2))

    def transition(self, x, u):
        return dist.Normal(self.mean + self.ar * (x - self.mean), self.scale)

    def observation(self, x, u):
        return dist.Delta(x)


@pytest.mark.parametrize("ar", [2e-4, 0.0, -0.3])
def test_a_flat_spot_is_no_maximum(ar):
    y = np.full(84, np.nan)
    y[::7] = [1, 2, 3, 4, 5, 4, 3, 2, 1, 0, -1, -2]
    fit = smc.fit(PlainAR(ar=ar), y, method=KALMAN)
    assert fit.status == "converged"
    assert (fit.model.ar, fit.log_likelihood) == pytest.approx((0.9849, -17.440), abs=5e-4)


def test_a_standard_error_is_given_or_the_status_names_it(float32):
    withheld = 0
    for seed in range(1, 12):
        fit = smc.fit(NoisyAR(), noisy_ar(seed)[: 100 - 9 * (seed % 2 == 0)], method=KALMAN)
        for name in np.array(fit.parameter_names)[np.isnan(fit.covariance.diagonal())]:
            withheld += 1
            assert name in fit.status
    assert withheld


@pytest.mark.slow
def test_an_error_that_depends_on_an_edge_is_named():
    y = verdicts.regimes(np.random.default_rng(0))
    fit = smc.fit(verdicts.hmm(0.5, 0.1, 0.1, [1.0, 5.0]), y)
    names = np.array(fit.parameter_names)[np.isnan(fit.covariance.diagonal())]
    assert len(names) == 2 and all(name in fit.status for name in names)


@pytest.mark.slow
def test_a_regressor_far_from_zero_gives_the_fit_of_one_near_it():
    t = np.arange(100.0)
    y, model = 0.05 * t + noisy_ar(0), smc.models.RegressionWithARMAErrors(coefficients=0.0)
    near, far = (smc.fit(model, y, inputs=t + offset) for offset in (0, 1.7e9))
    assert far.status == "converged"
    assert far.log_likelihood == pytest.approx(near.log_likelihood, abs=1e-5)
    for name in "coefficients", "ar", "ma", "noise_var":
        for a, b in (far.model, near.model), (far.std_errors, near.std_errors):
            assert getattr(a, name) == pytest.approx(np.array(getattr(b, name)), rel=1e-3)


class Line(smc.Model):
    level: float = 0.0
    slopes: jax.Array = np.zeros(2)
    scale: float = smc.param(1.0, smc.positive)

    def initial(self, u):
        return dist.Normal(0.0, self.scale)

    def transition(self, x, u):
        return self.initial(u)

    def observation(self, x, u):
        return dist.Delta(self.level + self.slopes @ u + x)


def test_a_users_regression_on_years_matches_least_squares(precision):
    random, offset = np.random.default_rng(0), {"float32": 5e3, "float64": 1e10}[precision]
    u = np.column_stack([np.arange(100), random.integers(-50, 50, 100)])
    y = u @ [0.03, -0.02] + random.normal(size=100)
    columns = np.column_stack([np.ones(100), u])
    weights, (squares,), *_ = np.linalg.lstsq(columns, y)
    errors = np.sqrt(np.linalg.inv(columns.T @ columns).diagonal() * squares / 100)
    fit = smc.fit(Line(), y, inputs=u + offset, method=KALMAN)
    assert fit.status == "converged"
    assert fit.model.slopes == pytest.approx(weights[1:], abs=errors[1] / 50)
    assert fit.std_errors.slopes == pytest.approx(errors[1:], rel=0.01)
    with pytest.warns(UserWarning, match="lost to rounding.*Subtract its mean"):
        assert np.isnan(fit.std_error(lambda m: m.level + m.slopes @ (u.mean(axis=0) + offset)))
    centred = smc.fit(Line(), y, inputs=u - u.mean(axis=0), method=KALMAN)
    assert centred.std_error(lambda m: m.level) == pytest.approx(squares**0.5 / 100, rel=0.01)


@pytest.mark.parametrize("copy", [1.0, 3.0, 0.1])
def test_a_regressor_that_repeats_another_is_still_not_identified(precision, copy):
    random = np.random.default_rng(0)
    u = random.normal(size=100)
    fit = smc.fit(Line(), u + random.normal(size=100), inputs=np.c_[u, copy * u], method=KALMAN)
    assert fit.status.startswith("not identified: the data do not determine slopes[0], slopes[1].")


class Product(Line):
    def observation(self, x, u):
        return dist.Delta(self.level + self.slopes.prod() * u + x)


def test_a_curved_ridge_is_still_not_identified():
    random = np.random.default_rng(0)
    u, start = random.normal(size=100), Product(slopes=[1.0, 0.3])
    fit = smc.fit(start, u + random.normal(size=100), inputs=u, method=KALMAN)
    assert fit.status.startswith("not identified: the data do not determine slopes[0], slopes[1].")


def large_counts(seed, size):
    random = np.random.default_rng(seed)
    states = np.cumsum(random.random(100) < 0.1) % 2
    return states, random.poisson(np.array([size, 1.5 * size])[states])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("precision", "size"), [("float64", 1e8), ("float32", 1e5)], indirect=["precision"]
)
def test_an_hmm_of_large_counts_converges(precision, size):
    for seed in range(30):
        states, y = large_counts(seed, size)
        fit = smc.fit(smc.HMM.from_data(y, 2, dist.Poisson, stationary=True), y)
        assert fit.converged
        means = [y[states == k].mean() for k in range(2)]
        assert np.sort(fit.model.emissions.rate) == pytest.approx(means, abs=size**0.5 / 100)


class Cancelling(smc.Model):
    """Counts with the textbook density, whose terms of 2e9 leave an error of 1e-6 nats or so."""

    log_rate: float = 18.0

    def initial(self, u):
        return dist.Categorical(probs=jnp.ones(1))

    def transition(self, x, u):
        return self.initial(u)

    def observation(self, x, u):
        return Textbook(self.log_rate)


class Textbook:
    def __init__(self, log_rate):
        self.log_rate = log_rate

    def sample(self, key):
        return jnp.round(jnp.exp(self.log_rate))

    def log_prob(self, y):
        return y * self.log_rate - jnp.exp(self.log_rate) - jax.scipy.special.gammaln(y + 1)


def test_rounding_in_a_users_density_does_not_stall_a_fit():
    for seed in range(10):
        y = np.random.default_rng(seed).poisson(1e10, 100)
        fit = smc.fit(Cancelling(), y, method=smc.ForwardBackward())
        assert fit.status == "converged"
        assert fit.model.log_rate == pytest.approx(np.log(y.mean()), abs=2e-7)


def test_a_variance_that_overflows_is_not_taken_for_a_gap(float32):
    assert smc.log_likelihood(NoisyAR(tau=1e25), noisy_ar(0), method=KALMAN) == -np.inf


def test_fewer_observations_than_parameters_identify_nothing():
    y = np.r_[np.full(98, np.nan), 7.0, 3.0]
    fit = smc.fit(NoisyAR(), y, method=KALMAN)
    assert not fit.converged and np.isnan(fit.covariance).any()


@pytest.mark.slow
def test_a_probability_fitted_at_one_is_named_as_an_edge(float32):
    states, shares = np.repeat([0, 1], 50), np.array([[1, 0.5], [0.3, 1]])
    y = np.random.default_rng(0).binomial(5, shares[states])
    chain = {"initial_probs": [1, 0], "transition_probs": [[0.9, 0.1], [0, 1]]}
    fit = smc.fit(smc.HMM(**chain, emissions=dist.Binomial(5, probs=0.2 + 0.6 * shares)), y)
    assert fit.status.startswith("boundary")
    assert "probs[0, 0]" in fit.status and "probs[1, 1]" in fit.status
