"""Noise-free and diffuse parts of a state, by particles and by the Laplace approximation."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import smcjax as smc
from smcjax import dist
from smcjax.core.series import as_series
from smcjax.gaussian.rank import may_hide_zeros, noise_free
from tests import reference
from tests.spellings import SPELLINGS, Cycle, Seasonal, vector

KEY, LAPLACE, KALMAN = jax.random.key(0), smc.LaplaceApproximation(), smc.Kalman()
Y = np.array([3.0, np.nan, 0.0, 5.0, 1.0, 2.0, 9.0, np.nan, 1.0, 4.0])
U = np.arange(len(Y)) / 10
METHODS = [pytest.param(LAPLACE, id="Laplace"), pytest.param(smc.Particles(), id="particles")]
slow = pytest.mark.slow


def assert_close(found, exact, ess=None, rows=slice(None)):
    """To rounding, or to 4.5 standard errors of a sample of this size."""
    error = 2e-4 if ess is None else 4.5 / np.sqrt(ess)
    mean, std = (np.asarray(vector(a))[rows] for a in (exact.mean, exact.std))
    np.testing.assert_array_less(abs(vector(found.mean)[rows] - mean), error * std)
    np.testing.assert_allclose(vector(found.std)[rows], std, rtol=error)


def small(**options):
    return Seasonal(law=0.4, level_sd=0.3, period=3, **options)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("spelling", "diffuse"),
    [("delta", True), *(pytest.param(a, a == "singular", marks=slow) for a in SPELLINGS)],
)
def test_with_gaussian_data_the_smoother_is_kalmans(method, spelling, diffuse):
    model = small(spelling=spelling, diffuse=diffuse, noise=0.7)
    found, exact = (smc.smooth(model, Y, inputs=U, key=KEY, method=a) for a in (method, KALMAN))
    assert found.log_likelihood == pytest.approx(float(exact.log_likelihood), abs=1e-9)
    assert_close(found, exact, 512 if method.is_random else None)


@slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("spelling", "diffuse"), [("delta", True), ("singular", False)])
def test_so_are_the_filter_the_predictions_and_the_forecast(method, spelling, diffuse, float32):
    """A plain filter would keep only a few values of the seasonal."""
    model, u = small(spelling=spelling, diffuse=diffuse, noise=0.1), np.arange(120) / 100
    y = np.array(smc.simulate(model, 120, inputs=u, key=jax.random.key(1))[1])
    y[[1, 50]] = np.nan
    first, ess = 4 * diffuse, 100 if method.is_random else None  # step 4 has the season of step 1
    found, exact = (smc.filter(model, y, inputs=u, key=KEY, method=a) for a in (method, KALMAN))
    assert found.log_likelihood == pytest.approx(
        float(exact.log_likelihood), abs=0.5 if ess else 1e-3
    )
    assert_close(found, exact, ess, slice(first, None))
    assert_close(found.predictions, exact.predictions, ess, slice(first + diffuse, None))
    assert np.isnan(vector(found.mean)[:first]).all()
    assert np.isnan(found.predictions.mean[: first + diffuse]).all()
    found, exact = (
        smc.forecast(model, y, 3, inputs=u, future_inputs=u[:3], key=KEY, method=a)
        for a in (method, KALMAN)
    )
    for ours, theirs in zip(found, exact, strict=True):
        assert_close(ours, theirs, ess and 512)


def from_prior(count):
    """The signals and the states of `small`, written out."""
    random, t = np.random.default_rng(0), np.arange(len(Y))
    level = 2 + np.cumsum(random.normal(size=(count, len(Y))) * np.where(t, 0.3, 1), axis=1)
    now, before = random.normal(size=(2, count))
    season = np.stack([now, -now - before, before], axis=1)
    return level + season[:, t % 3] + 0.4 * U, np.stack([level, season[:, t % 3]], -1)


@pytest.mark.parametrize("spelling", ["zero scale", pytest.param("delta", marks=slow)])
def test_on_counts_particles_agree_with_sampling_from_the_prior(spelling):
    signal, states = from_prior(1_000_000)
    seen = ~np.isnan(Y)
    weights = np.exp(signal[:, seen] @ Y[seen] - np.exp(signal[:, seen]).sum(axis=1))
    weights *= stats.poisson.pmf(Y[seen], 1).prod() * np.exp(seen.sum())
    error = 4 * weights.std() / weights.mean() / np.sqrt(len(weights))
    mean = np.tensordot(weights, states, 1) / weights.sum()
    std = np.sqrt(np.tensordot(weights, (states - mean) ** 2, 1) / weights.sum())
    found = smc.smooth(small(spelling=spelling), Y, inputs=U, key=KEY, method=smc.Particles(16384))
    assert found.log_likelihood == pytest.approx(np.log(weights.mean()), abs=error)
    np.testing.assert_array_less(abs(vector(found.mean)[:, :2] - mean), error * std)
    np.testing.assert_allclose(vector(found.std)[:, :2], std, rtol=error)


class ARMA(smc.Model):
    """Every parameter but the last enters a row that has no noise of its own."""

    phi: float = 0.5
    theta: float = 0.0
    start: float = 1.0
    sd: float = smc.param(1.3, smc.positive)

    def initial(self, u):
        return dist.Normal(jnp.array([0.0, self.start]), jnp.array([1.0, 0.0]))

    def transition(self, x, u):
        loading = self.sd * jnp.array([self.theta, 1.0])
        mean = jnp.array([0.0, self.phi * x[1] + x[0]])
        return dist.MultivariateNormal(mean, jnp.outer(loading, loading))

    def observation(self, x, u):
        return dist.Normal(vector(x)[1], 0.8)


class JointARMA(ARMA):
    def initial(self, u):
        return dist.Joint(first=dist.Normal(), rest=dist.Delta(self.start[None]))

    def transition(self, x, u):
        return dist.Joint(
            rest=dist.Normal(mean := self.phi * x["rest"] + x["first"], self.sd),
            first=lambda rest: dist.Delta(self.theta * (rest - mean)[0]),
        )


@slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cls", [ARMA, JointARMA])
def test_derivatives_in_noise_free_rows_are_kalmans(method, cls):
    def derivatives(cls, method):
        free, rebuild = smc.unconstrain(cls())
        slope = jax.grad(lambda free: smc.log_likelihood(rebuild(free), Y, key=KEY, method=method))
        return jax.jit(lambda free: jax.jvp(slope, (free,), (jnp.arange(1.0, 5),)))(free)

    np.testing.assert_allclose(derivatives(cls, method), derivatives(ARMA, KALMAN), rtol=1e-6)


@slow
@pytest.mark.parametrize("method", METHODS)
def test_a_noise_free_row_may_read_the_past(method):
    class Fed(JointARMA):
        def initial_past(self):
            return 0.0

        def update_past(self, past, y, u):
            return self.phi * past + jnp.nan_to_num(y)

        def transition(self, x, u, past):
            return dist.Joint(
                first=dist.Delta(past / 4), rest=dist.Normal(x["first"][None], self.sd)
            )

    def both(method):
        def value(phi):
            return smc.log_likelihood(Fed(phi=phi), Y, key=KEY, method=method)

        return jax.jit(lambda phi: jax.jvp(value, (phi,), (1.0,)))(0.5)

    np.testing.assert_allclose(both(method), both(KALMAN), rtol=1e-6)


class Pendulum(smc.Model):
    """A noise-free row that is not affine, and a noise that depends on the state."""

    pull: float = 0.6

    def initial(self, u):
        return dist.Joint(angle=dist.Delta(0.5), speed=dist.Normal(0.0, 0.5))

    def transition(self, x, u):
        return dist.Joint(
            angle=dist.Delta(x["angle"] + jnp.sin(self.pull * x["speed"])),
            speed=dist.Normal(0.8 * x["speed"], 0.5 * jnp.exp(-x["angle"] / 4)),
        )

    def observation(self, x, u):
        return dist.Poisson(jnp.exp(x["angle"]))

    def log_data(self, z):
        angle, speed, total = 0.5, 0.5 * z[0], 0.0
        for t, y in enumerate(Y[:6]):
            total += 0 if np.isnan(y) else jax.scipy.stats.poisson.logpmf(y, jnp.exp(angle))
            noise = 0.5 * jnp.exp(-angle / 4) * z[min(t + 1, 5)]
            angle, speed = angle + jnp.sin(self.pull * speed), 0.8 * speed + noise
        return total


@slow
def test_with_nonlinear_rows_laplace_has_the_dense_hessian_of_the_disturbances():
    def cost(z, pull):
        return z @ z / 2 - Pendulum(pull=pull).log_data(z)

    slope, curvature = jax.jit(jax.grad(cost)), jax.jit(jax.hessian(cost))

    def dense(pull):
        z = optimize.root(slope, np.zeros(6), args=(pull,), jac=curvature, tol=1e-14).x
        return -float(cost(z, pull)) - np.linalg.slogdet(curvature(z, pull))[1] / 2

    def ours(pull):
        return smc.log_likelihood(Pendulum(pull=pull), Y[:6], method=LAPLACE)

    value, score = jax.jit(lambda pull: jax.jvp(ours, (pull,), (1.0,)))(0.6)
    assert value == pytest.approx(dense(0.6), abs=1e-7)
    assert score == pytest.approx((dense(0.6001) - dense(0.5999)) / 2e-4, rel=1e-4)


@slow
def test_with_nonlinear_rows_particles_agree_with_sampling_from_the_prior():
    z = np.random.default_rng(0).normal(size=(6, 1_000_000))

    def plain(pull):
        return jnp.log(jnp.exp(Pendulum(pull=pull).log_data(z)).mean())

    def ours(pull):
        return smc.log_likelihood(Pendulum(pull=pull), Y[:6], key=KEY, method=smc.Particles(32768))

    found, exact = (jax.jit(lambda a, f=f: jax.jvp(f, (a,), (1.0,)))(0.6) for f in (ours, plain))
    assert found[0] == pytest.approx(float(exact[0]), abs=0.02)
    assert found[1] == pytest.approx(float(exact[1]), abs=0.08)
    filtered = smc.filter(Pendulum(), Y[:6], key=KEY, method=smc.Particles(32768))
    assert filtered.log_likelihood == pytest.approx(float(exact[0]), abs=0.03)


@slow
def test_a_second_mode_is_either_drawn_or_flagged():
    class Squared(smc.Model):
        def initial(self, u):
            return dist.Normal(0.1, 2.0)

        def transition(self, x, u):
            return dist.Delta(x)

        def observation(self, x, u):
            return dist.Normal(x**2, 0.01)

    with pytest.warns(UserWarning, match="collapsed"):
        smc.smooth(Squared(), np.full(8, 4.0), key=KEY)


@slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("y", [[2, np.nan, 1, 3, np.nan, 1], [2, 0, 1, 3, 0, 1]], ids=["gap", "0"])
def test_a_diffuse_part_that_the_data_do_not_determine_gives_no_number(method, y, precision):
    options = {"inputs": U[:6], "key": KEY, "method": method}
    with pytest.warns(UserWarning, match="finite variance"):
        assert np.isnan(smc.log_likelihood(small(diffuse=True), np.array(y, float), **options))
    with pytest.raises(ValueError, match="finite variance"):
        smc.fit(small(diffuse=True), np.array(y, float), **options)


def test_what_cannot_be_served_is_refused_before_compiling(compiled):
    class Heavy(Seasonal):
        def transition(self, x, u):
            return dist.Joint(first=dist.StudentT(4.0, x["first"]), rest=dist.Delta(x["rest"]))

    diffuse, options = small(diffuse=True), {"inputs": U, "key": KEY}
    for model, method, message in [
        (Heavy(), LAPLACE, "StudentT. Write it as a smooth function of a Normal"),
        (Heavy(), smc.Particles(proposal="disturbance"), "smooth function of a Normal"),
        (Heavy(diffuse=True), None, "finite variance"),
        (diffuse, smc.Particles(proposal="bootstrap"), 'proposal="disturbance"'),
        (diffuse, smc.Particles(proposal="disturbance", marginal=True), "takes no"),
    ]:
        with pytest.raises(ValueError, match=message):
            smc.fit(model, Y, method=method, **options)
    for method in LAPLACE, None:
        with pytest.raises(ValueError, match="default optimizer"):
            smc.fit(small(), Y, method=method, optimizer=smc.EM(), **options)
    assert compiled == []
    for method in LAPLACE, None:
        with pytest.raises(ValueError, match="start a stream"):
            smc.filter_init(diffuse, Y[0], inputs=U[0], key=KEY, method=method)


@slow
@pytest.mark.parametrize("method", METHODS)
def test_a_diffuse_panels_fit_is_kalmans_and_can_be_saved(method, tmp_path):
    panel, model = smc.Panel([Y, Y[:1:-1]], inputs=[U, U[2:]]), small(diffuse=True, noise=1.0)
    found, exact = (smc.fit(model, panel, key=KEY, method=a) for a in (method, KALMAN))
    assert found.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.01)
    np.testing.assert_allclose(np.diag(found.covariance), np.diag(exact.covariance), rtol=0.1)
    smc.save(tmp_path / "fit.npz", found)
    loaded = smc.load(tmp_path / "fit.npz", like=model)
    np.testing.assert_allclose(loaded.posterior.mean["first"], found.posterior.mean["first"])


@slow
def test_a_batch_of_diffuse_fits_is_kalmans():
    panel, model = smc.Panel([Y, Y[::-1]], inputs=[U, U]), small(diffuse=True, noise=1.0)
    found, exact = (smc.fit_batch(model, panel, method=a) for a in (LAPLACE, KALMAN))
    np.testing.assert_allclose(found.log_likelihood, exact.log_likelihood, atol=1e-6)


@slow
def test_paths_keep_a_fixed_part_fixed_and_one_step_is_a_series():
    model = small(noise=0.7)
    paths = vector(smc.sample_paths(model, Y, 500, inputs=U, key=KEY))
    np.testing.assert_allclose(paths[:, 3:, 1], paths[:, :-3, 1], atol=1e-12)
    exact = smc.smooth(model, Y, inputs=U, method=KALMAN)
    np.testing.assert_allclose(paths.std(axis=0), vector(exact.std), rtol=0.2)
    mode = smc.most_likely_path(model, Y, inputs=U, key=KEY)
    np.testing.assert_allclose(vector(mode), vector(exact.mean), atol=1e-9)
    one = [
        smc.log_likelihood(model, Y[:1], inputs=U[:1], key=KEY, method=a) for a in (None, KALMAN)
    ]
    np.testing.assert_allclose(*one)


@slow
@pytest.mark.parametrize(
    ("name", "spelling", "method"),
    [
        ("van_drivers", "delta", LAPLACE),
        ("van_drivers", "zero scale", None),
        ("lynx", "delta", None),
        ("lynx", "singular", None),
    ],
)
def test_a_default_fit_of_real_counts_reaches_the_exact_maximum(name, spelling, method, float32):
    data, exact = (
        reference.series(name),
        json.loads((reference.folder() / "oracles.json").read_text())[name],
    )
    if name == "lynx":
        fit = smc.fit(Cycle(spelling=spelling), data["trapped"], key=KEY, method=method)
    else:
        y, u = data["van_drivers_killed"], data["law"]
        fit = smc.fit(Seasonal(spelling=spelling), y, inputs=u, key=KEY, method=method)
    assert fit.converged and (method or "256 particles" in fit.summary())
    assert fit.log_likelihood == pytest.approx(exact["loglik"], abs=0.1)
    for parameter, error in exact["standard_errors"].items():
        assert abs(getattr(fit.model, parameter) - exact["params"][parameter]) < 0.1 * error
        assert getattr(fit.std_errors, parameter) == pytest.approx(error, rel=0.1)


class Trend(smc.Model):
    scales: jax.Array = (0.4, 0.0)

    def initial(self, u):
        return dist.Normal(jnp.zeros(2))

    def transition(self, x, u):
        return dist.Normal(jnp.array([x.sum(), x[1]]), self.scales)

    def observation(self, x, u):
        return dist.Normal(x[0], 2.0)


@slow
def test_a_zero_that_is_traced_gives_kalmans_likelihood_and_gradient():
    def both(method):
        return jax.value_and_grad(lambda a: smc.log_likelihood(a, Y, key=KEY, method=method))

    ours, exact = jax.jit(both(None)), jax.jit(both(KALMAN))
    for found in both(None)(Trend()), ours(Trend()):
        pair = (np.hstack(jax.tree.leaves(a)) for a in (found, exact(Trend())))
        np.testing.assert_allclose(*pair, atol=1e-9)
    noisy = Trend(scales=[0.4, 0.3])
    np.testing.assert_allclose(ours(noisy)[1].scales, exact(noisy)[1].scales)


class Irregular(smc.Model):
    sd: float = smc.param(0.5, smc.positive)

    def initial(self, u):
        return dist.Normal()

    def transition(self, x, u):
        return dist.Normal(x, self.sd * jnp.sqrt(u))

    def observation(self, x, u):
        return dist.Normal(x, 2.0)


@slow
def test_a_time_step_of_zero_later_in_a_series_gives_kalmans_gradient():
    options = {"inputs": np.where(np.arange(len(Y)) == 6, 0, 1.5), "key": KEY}
    found, exact = (
        jax.grad(smc.log_likelihood)(Irregular(), Y, method=a, **options) for a in (None, KALMAN)
    )
    assert found.sd == pytest.approx(float(exact.sd))


@pytest.mark.parametrize(("step", "is_free"), [(0, False), (1, True), (4, True)])
def test_a_zero_is_seen_at_any_move_of_any_series(step, is_free):
    u = np.ones(len(Y)), np.where(np.arange(len(Y)) == step, 0, 1.0)
    assert noise_free(Irregular(), as_series(smc.Panel([Y, Y], u), None)) == (False, is_free)


def test_only_a_traced_field_that_may_be_zero_compiles_a_second_form():
    def asks(model, trace=jax.eval_shape):
        def ask(model):
            answers.append(may_hide_zeros(model, as_series(Y, U)))
            return 0.0

        answers = []
        trace(ask, model)
        return answers[0]

    class Positive(Trend):
        scales: jax.Array = smc.param((0.4, 0.1), smc.positive)

    assert asks(Trend()) and not asks(Positive())
    assert not asks(Trend(), lambda ask, model: jax.grad(ask)(model))
