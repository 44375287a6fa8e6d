"""Models that read earlier observations, against recursions written out in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import smcjax as smc
from smcjax import dist
from smcjax.core import program
from smcjax.learn.state import compile_steps

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
U = RNG.normal(size=21)
Y = np.where(np.isin(np.arange(21), [4, 11, 12]), np.nan, 1 + 1.5 * RNG.normal(size=21))
slow = pytest.mark.slow


class Feedback(smc.Model):
    """A moving average of y, whose rate is a parameter, moves the state and sets the noise."""

    keep: float = smc.param(0.4, smc.interval(0, 1))
    pull: float = 0.5
    noise: float = smc.param(0.8, smc.positive)

    def initial_past(self):
        return self.keep

    def update_past(self, past, y, u):
        return self.keep * past + (1 - self.keep) * jnp.where(jnp.isnan(y), past, y) + 0.1 * u

    def initial(self, u, past):
        return dist.Normal(past, 1.0)

    def transition(self, x, u, past):
        return dist.Normal(0.4 * x + self.pull * past, 0.7)

    def observation(self, x, u, *, past):
        return dist.Normal(x, self.noise * (1 + past**2) ** 0.25)

    def default_method(self):
        return smc.Kalman()


class WithIdleRegime(Feedback):
    def initial(self, u, past):
        return dist.Joint(coin=dist.Bernoulli(probs=0.3), x=super().initial(u, past))

    def transition(self, x, u, past):
        return dist.Joint(coin=dist.Bernoulli(probs=0.3), x=super().transition(x["x"], u, past))

    def observation(self, x, u, past):
        return super().observation(x["x"], u, past=past)


class Proposing(Feedback):
    def proposal(self, x, y, u, past):
        return dist.Normal((0.4 * x + self.pull * past + y / 3) / (4 / 3), 0.7)


class WithEveryOption(Proposing):
    def preview(self, y, inputs, past):
        return jnp.where(jnp.isnan(y), past, y)

    def look_ahead(self, x, y, u, past):
        return dist.Normal(0.4 * x + self.pull * past, 2.0).log_prob(y)

    def log_transition_bound(self, u, past):
        return 0 * past

    def transition_statistics(self, previous, x, u, past):
        return jnp.array([past * (x - 0.4 * previous), past**2])

    def m_step(self, statistics, fixed):
        return {"pull": statistics.transition[0] / statistics.transition[1]}


THETA = np.array([0.4, 0.5, 0.8])


def by_hand(theta=THETA, y=Y, u=U, first_mean=None):
    """`Feedback`'s Kalman filter and smoother."""
    keep, pull, noise = theta
    past, mean, var, total, rows = keep, first_mean or keep, 1.0, 0.0, []
    for value, drive in zip(y, u, strict=False):
        prior, spread = (mean, var), var + noise**2 * np.sqrt(1 + past**2)
        if not np.isnan(value):
            total -= ((value - mean) ** 2 / spread + np.log(2 * np.pi * spread)) / 2
            mean, var = mean + var / spread * (value - mean), var - var**2 / spread
        rows.append((*prior, spread, mean, var))
        past = keep * past + (1 - keep) * (past if np.isnan(value) else value) + 0.1 * drive
        mean, var = 0.4 * mean + pull * past, 0.16 * var + 0.49
    predicted, prior_var, spread, filtered, var = np.transpose(rows)
    smoothed = filtered.copy()
    for t in reversed(range(len(y) - 1)):
        smoothed[t] += 0.4 * var[t] / prior_var[t + 1] * (smoothed[t + 1] - predicted[t + 1])
    names = "total predicted spread filtered var smoothed past".split()
    return dict(zip(names, (total, predicted, spread, filtered, var, smoothed, past), strict=True))


def slopes(function, theta, step=1e-5):
    moves = step * np.eye(len(theta))
    return np.array([function(theta + d) - function(theta - d) for d in moves]) / (2 * step)


def score(theta=THETA, y=Y, u=U):
    return slopes(lambda a: by_hand(a, y, u)["total"], theta)


def best(function, start):
    found = optimize.minimize(lambda a: -function(a), start, method="Nelder-Mead", tol=1e-9)
    hessian = slopes(lambda a: slopes(function, a, 1e-4), found.x, 1e-4)
    return found.x, -found.fun, np.sqrt(np.diag(np.linalg.inv(-hessian)))


def values(model):
    return np.array(jax.tree.leaves(model))


def cases(*rows):
    return [pytest.param(*a[1:], id=a[0], marks=() if a is rows[0] else slow) for a in rows]


ENGINES = cases(
    ("Kalman", Feedback(), smc.Kalman(), 1e-7),
    ("square-root", Feedback(), smc.Kalman("square-root"), 1e-7),
    ("information", Feedback(), smc.Kalman("information"), 1e-7),
    ("parallel", Feedback(), smc.Kalman("parallel"), 1e-7),
    ("extended", Feedback(), smc.ExtendedKalman(), 1e-7),
    ("unscented", Feedback(), smc.UnscentedKalman(), 1e-7),
    ("Laplace", Feedback(), smc.LaplaceApproximation(), 1e-6),
    ("grid", Feedback(), smc.Grid(-7, 9, 64), 1e-6),
    ("twisted", Feedback(), smc.Particles(4096), 0.1),
    ("own proposal", Proposing(), smc.Particles(4096), 0.15),
    ("Rao-Blackwell", WithIdleRegime(), smc.Particles(proposal="rao-blackwell"), 0.15),
    ("mixture", WithIdleRegime(), smc.Particles(64, proposal="mixture-kalman"), 0.3),
)


def part(x):
    return x["x"] if isinstance(x, dict) else x


@slow
@pytest.mark.parametrize(("model", "method", "tolerance"), ENGINES)
def test_every_verb_sees_the_past(model, method, tolerance):
    given, expected = {"inputs": U, "key": KEY, "method": method}, by_hand()
    filtered, smoothed = smc.filter(model, Y, **given), smc.smooth(model, Y, **given)
    for found, wanted in [
        (smc.log_likelihood(model, Y, **given), expected["total"]),
        (part(filtered.mean), expected["filtered"]),
        (part(smoothed.mean), expected["smoothed"]),
        (filtered.predictions.mean, expected["predicted"]),
        (filtered.residuals(), (Y - expected["predicted"]) / expected["spread"] ** 0.5),
    ]:
        assert_allclose(found, wanted, atol=tolerance)
    paths = part(smc.sample_paths(model, Y, 400, **given))
    assert_allclose(np.mean(paths, axis=0), expected["smoothed"], atol=4 * 0.8 / 400**0.5)


@pytest.mark.parametrize(("model", "method", "tolerance"), ENGINES)
def test_the_score_of_a_panel_flows_through_each_series_own_past(model, method, tolerance):
    panel = smc.Panel([Y, Y[5:12]], inputs=[U, U[5:12]])
    found = jax.grad(smc.log_likelihood)(model, panel, key=KEY, method=method)
    assert_allclose(values(found), score() + score(y=Y[5:12], u=U[5:12]), atol=3 * tolerance)


@pytest.mark.parametrize(("model", "method", "tolerance"), ENGINES)
def test_a_stream_keeps_the_past(model, method, tolerance):
    state = smc.filter_init(model, Y[0], inputs=U[0], key=KEY, method=method)
    state, _ = jax.lax.scan(
        lambda state, row: (smc.filter_step(model, state, row[0], inputs=row[1]), None),
        state,
        (Y[1:], U[1:]),
    )
    assert_allclose(state.log_likelihood, by_hand()["total"], atol=2 * tolerance)
    assert_allclose(part(state.mean), by_hand()["filtered"][-1], atol=tolerance)


@pytest.mark.parametrize(("model", "method", "tolerance"), ENGINES)
def test_a_forecast_feeds_back_the_observations_that_it_draws(model, method, tolerance):
    rng, future, size = np.random.default_rng(1), np.array([3.0, -4.0, 0.0, 1.0]), 400_000
    panel = smc.Panel([Y, Y[:12]], inputs=[U, U[:12]])
    found = smc.forecast(model, panel, 4, future_inputs=[future, future], key=KEY, method=method)
    for own, y in zip(found, (Y, Y[:12]), strict=True):
        end, xs, ys = by_hand(y=y), [], []
        x, past = rng.normal(end["filtered"][-1], end["var"][-1] ** 0.5, size), end["past"]
        for u in future:
            xs.append(x := rng.normal(0.4 * x + 0.5 * past, 0.7))
            ys.append(rng.normal(x, 0.8 * (1 + past**2) ** 0.25))
            past = 0.4 * past + 0.6 * ys[-1] + 0.1 * u
        error = 0.07 if method.is_random else 0.04  # 4 standard errors
        assert_allclose(part(own.states.mean), np.mean(xs, axis=1), atol=error)
        assert_allclose(part(own.states.std), np.std(xs, axis=1), atol=error)
        assert_allclose(own.observations.std, np.std(ys, axis=1), atol=error)
        assert_allclose(own.observations.quantile(0.9), np.quantile(ys, 0.9, 1), atol=2 * error)


@slow
def test_a_forecast_of_one_step_is_exact_and_a_longer_one_needs_a_key():
    found = smc.forecast(Feedback(), Y[:-1], 1, inputs=U[:-1], future_inputs=U[-1:]).observations
    assert_allclose(found.mean, by_hand()["predicted"][-1:])
    assert_allclose(found.std**2, by_hand()["spread"][-1:])
    with pytest.raises(TypeError, match=r"feeds simulated observations .* needs a key"):
        smc.forecast(Feedback(), Y, 2, inputs=U, future_inputs=U[:2])


def test_a_simulated_series_has_standard_normal_innovations(float32):
    u = np.random.default_rng(2).normal(size=4000)
    y = np.asarray(smc.simulate(Feedback(), 4000, inputs=u, key=KEY)[1], float)
    expected = by_hand(y=y, u=u)
    white = (y - expected["predicted"]) / expected["spread"] ** 0.5
    assert stats.kstest(white, "norm").pvalue > 0.001
    assert abs(np.corrcoef(white[1:], y[:-1])[0, 1]) < 4 / 4000**0.5


@pytest.fixture(scope="module")
def long():
    u = np.random.default_rng(3).normal(size=300)
    y = np.array(smc.simulate(Feedback(), 300, inputs=u, key=KEY)[1])
    y[::17] = np.nan
    return y, u, best(lambda a: by_hand(a, y, u)["total"], THETA)


@slow
@pytest.mark.parametrize(
    ("method", "optimizer"),
    [
        (smc.Kalman(), None),
        (smc.Kalman(), smc.EM()),
        (smc.Kalman(), optax.lbfgs()),
        (smc.LaplaceApproximation(), None),
        (smc.Particles(), None),
    ],
    ids=["Newton", "EM", "optax", "Laplace", "particles"],
)
def test_a_fit_finds_the_maximum_and_its_curvature(method, optimizer, long):
    y, u, (theta, _, errors) = long
    start = Feedback(keep=0.6, pull=0.2, noise=1.0)
    fit = smc.fit(start, y, inputs=u, key=KEY, method=method, optimizer=optimizer)
    assert fit.converged
    assert_allclose((values(fit.model) - theta) / errors, 0, atol=0.03)
    assert_allclose(values(fit.std_errors), errors, rtol=0.02)


@slow
@pytest.mark.parametrize(
    "method", [smc.Grid(-7, 9, 64), smc.Particles(2048)], ids=["grid", "particles"]
)
def test_an_em_step_holds_the_old_past_in_the_e_step_and_moves_it_in_the_m_step(method):
    expected, _ = smc.em_step(Feedback(), Y, inputs=U)
    found, _ = smc.em_step(Feedback(), Y, inputs=U, key=KEY, method=method)
    assert abs(expected.keep - 0.4) > 0.1
    assert_allclose(values(found), values(expected), atol=0.03 if method.is_random else 1e-4)


@slow
def test_the_optional_methods_are_given_the_past():
    given = {"inputs": U, "key": KEY, "fixed": ("keep", "noise")}
    method = smc.Particles(4096, smoother="rejection")
    found, total = smc.em_step(WithEveryOption(), Y, method=method, **given)
    assert_allclose(total, by_hand()["total"], atol=0.15)
    assert_allclose(found.pull, smc.em_step(Feedback(), Y, **given)[0].pull, atol=0.015)


@slow
def test_batches_and_saved_fits_keep_the_past(long, tmp_path):
    y, u, (theta, top, _) = long
    panel = smc.Panel([y, y[:200]], inputs=[u, u[:200]])
    fits = smc.fit_batch(Feedback(), panel)
    assert_allclose(values(fits[0].model), theta, atol=1e-3)
    smc.save(tmp_path / "fit", fits[0])
    loaded = smc.load(tmp_path / "fit", like=Feedback())
    assert_allclose(loaded.posterior.mean, by_hand(theta, y, u)["smoothed"], atol=1e-2)
    assert_allclose(loaded.resume().log_likelihood, top, atol=1e-4)
    joint = smc.fit_batch(Feedback(), panel, shared="keep")
    for fit, length in zip(joint, (300, 200), strict=True):
        assert_allclose(fit.log_likelihood, by_hand(values(fit.model), y[:length], u)["total"])
    assert (
        abs(
            sum(
                score(values(fit.model), y[:n], u)[0]
                for fit, n in zip(joint, (300, 200), strict=True)
            )
        )
        < 0.05
    )


@slow
@pytest.mark.parametrize("method", [smc.Kalman(), smc.Grid(-7, 9, 64)], ids=["Kalman", "grid"])
def test_online_scores_flow_through_the_past(method):
    """Steps this small add up to the score, apart from that of the first state."""
    model = Feedback()
    rate, (free, rebuild) = 1e-7, smc.unconstrain(model)
    state = smc.online_init(model, np.nan, inputs=0.0, method=method, optimizer=optax.sgd(rate))
    for y, u in zip(Y, U, strict=True):
        state = smc.online_step(state, y, inputs=u)

    def total(free):
        return by_hand(values(rebuild(free)), np.append(np.nan, Y), np.append(0, U), 0.4)["total"]

    expected = slopes(total, np.asarray(free))
    assert_allclose((smc.unconstrain(state.latest)[0] - free) / rate, expected, atol=1e-3)


class GARCH(smc.Model):
    """The state is idle: the variance is a function of the earlier observations."""

    omega: float = smc.param(0.3, smc.positive)
    alpha: float = smc.param(0.1, smc.interval(0, 1))
    beta: float = smc.param(0.8, smc.interval(0, 1))

    def initial_past(self):
        return self.omega / (1 - self.beta)

    def update_past(self, past, y, u):
        return self.omega + self.alpha * jnp.where(jnp.isnan(y), past, y**2) + self.beta * past

    def initial(self, u):
        return dist.Delta(0.0)

    def transition(self, x, u):
        return dist.Delta(x)

    def observation(self, x, u, past):
        return dist.Normal(0.0, jnp.sqrt(past))

    def default_method(self):
        return smc.Kalman()


class CarelessGARCH(GARCH):
    def update_past(self, past, y, u):
        return self.omega + self.alpha * y**2 + self.beta * past


OIL = smc.datasets.load("oil").y


def garch(theta, y=OIL):
    omega, alpha, beta = theta
    variance, total = omega / (1 - beta), 0.0
    for value in y.tolist():
        square = variance if np.isnan(value) else value**2
        total -= 0 if np.isnan(value) else (square / variance + np.log(2 * np.pi * variance)) / 2
        variance = omega + alpha * square + beta * variance
    return total


@pytest.mark.parametrize("precision", ["float32", pytest.param("float64", marks=slow)])
def test_garch_has_the_likelihood_and_score_of_its_recursion(precision):
    with jax.enable_x64(precision == "float64"):
        value, gradient = jax.value_and_grad(smc.log_likelihood)(GARCH(), OIL)
    rtol = 1e-6 if precision == "float64" else 1e-3
    assert_allclose(value, garch(values(GARCH())), rtol=rtol / 100)
    assert_allclose(values(gradient), slopes(garch, values(GARCH()).astype(float)), rtol=rtol)


@slow
@pytest.mark.parametrize("method", [None, smc.Particles()], ids=["Kalman", "particles"])
def test_garch_is_fitted_through_padding_that_its_recursion_could_not_take(method):
    y = OIL[~np.isnan(OIL)][-300:]
    theta, top, errors = best(lambda a: garch(a, y), values(GARCH()))
    fit = smc.fit(CarelessGARCH(), y, key=KEY, method=method)
    assert fit.converged
    assert_allclose(fit.log_likelihood, top, atol=1e-3)
    assert_allclose((values(fit.model) - theta) / errors, 0, atol=0.03)
    assert_allclose(values(fit.std_errors), errors, rtol=0.02)


def test_no_loop_over_the_steps_holds_another(monkeypatch):
    """A past that was found anew at each step would cost O(T²)."""
    depths = []

    def depth(jaxpr):
        def of(eqn):
            is_long = eqn.primitive.name == "scan" and eqn.params["length"] in (21, 22)
            inner = jax.extend.core.jaxprs_in_params(eqn.params)
            return is_long + max(map(depth, inner), default=0)

        return max(map(of, jaxpr.eqns), default=0)

    def ahead(self, arrays):
        traced = self._jitted.trace(*map(program._shape, arrays))
        depths.append(depth(traced.jaxpr.jaxpr))
        return jax.tree.map(program._shape, traced.out_info)

    source = smc.inference.prepare(Feedback(), Y, U, KEY, smc.Particles(proposal="bootstrap"))
    (_, state), *_ = smc.learn.fit.starts_of(source, None, (), None)
    monkeypatch.setattr(program._Program, "_ahead", ahead)
    compile_steps(state)
    assert max(depths) == 1


def like(base=smc.models.LocalLevel, **methods):
    return type("Mine", (base,), methods)()


def reading(self, x, u, past):
    return dist.Normal(x, 1.0)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (like(initial_past=lambda self: 0.0), r"no method `update_past\(self, past, y, u\)`"),
        (like(update_past=lambda self, past, y, u: y), r"no method `initial_past\(self\)`"),
        (like(transition=reading), "transition has a parameter `past`, but the model keeps none"),
        (like(GARCH, update_past=lambda self, past, y: y), "update_past has other arguments"),
        (like(GARCH, transition=lambda self, x, past: 0), r"transition\(self, x, u, past\)"),
        (like(GARCH, m_step=lambda self, statistics, fixed, past: 0), "m_step can be given no"),
        (like(GARCH, initial_past=lambda self: 1), r"int64\[\], but update_past gives float64"),
        (like(GARCH, update_past=lambda self, past, y, u: y[None]), r"gives float64\[1\]"),
        (like(GARCH, update_past=lambda self, past, y, u: (y, y)), r"gives \(float64"),
        (like(GARCH, update_past=lambda self, past, y, u: None), "update_past gives nothing"),
    ],
)
def test_a_broken_past_is_refused_before_anything_compiles(model, message, compiled):
    for call in (smc.log_likelihood, smc.fit, lambda a, y, key: smc.simulate(a, 5, key=key)):
        with pytest.raises((TypeError, ValueError), match=message):
            call(model, Y, key=KEY)
    assert compiled == []


def test_a_state_may_still_be_called_past():
    model = like(transition=lambda self, past, u: dist.Normal(past, self.level_var**0.5))
    assert smc.log_likelihood(model, Y) == pytest.approx(smc.log_likelihood(like(), Y))


def test_a_gap_that_spoils_the_past_is_refused():
    with pytest.raises(ValueError, match=r"y\[4\] is a gap, .* passes on to observation"):
        smc.log_likelihood(CarelessGARCH(), Y)
    with pytest.raises(ValueError, match=r"y\[0\] is a gap"):
        smc.filter_init(CarelessGARCH(), np.nan)


def test_an_input_that_the_past_reads_may_not_be_missing():
    with pytest.raises(ValueError, match=r"Feedback.update_past reads that value"):
        smc.log_likelihood(Feedback(), Y, inputs=np.where(np.isnan(Y), np.nan, U))


def test_a_stream_refuses_a_model_with_another_past():
    state = smc.filter_init(like(GARCH), 1.0)
    with pytest.raises(ValueError, match=r"this stream has kept float64\[\]"):
        pair = {"initial_past": lambda self: (), "update_past": lambda self, past, y, u: ()}
        smc.filter_step(like(GARCH, observation=reading, **pair), state, 1.0)


def test_particles_refuse_a_parameter_that_moves_an_edge_through_the_past():
    model = like(GARCH, observation=lambda self, x, u, past: dist.Uniform(-9 * past, 9 * past))
    with pytest.raises(ValueError, match="alpha, beta, omega moves a Delta or the edge"):
        smc.fit(model, Y, key=KEY, method=smc.Particles())
    with pytest.raises(ValueError, match="past moves a Delta or the edge"):
        jax.grad(smc.log_likelihood)(model, Y, key=KEY, method=smc.Particles())
