import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import smcjax as smc
from smcjax import dist
from smcjax.core.series import Series
from smcjax.particle import smoother, variants
from smcjax.particle.filter import Filter
from smcjax.particle.proposals import Proposal
from smcjax.particle.variants import Reference
from tests import reference
from tests.examples import Drifting, Jumps, NoisyAR, assert_mean, dense, enumerated, noisy_ar_series

KEY = jax.random.key(0)
MODEL = NoisyAR()
Y = np.array([1.0, 2.0, np.nan, 0.0, 3.0, 2.0])
COV = np.array([[1.0, 0.4], [0.4, 0.7]])


class Plane(smc.Model):
    kind: str = smc.static("fixed")

    def initial(self, u):
        return dist.Normal(jnp.zeros(2))

    def transition(self, x, u):
        if self.kind == "student":
            return dist.StudentT(4.0, jnp.sin(x[::-1]))
        return dist.MultivariateNormal(
            jnp.sin(x[::-1]), COV * (1 + (self.kind == "varying" and x[0] ** 2))
        )

    def observation(self, x, u):
        return dist.Normal(x.sum())


def plain_log_density(kind, previous, x):
    if kind == "student":
        return stats.t.logpdf(x, 4, np.sin(previous[::-1])).sum(axis=-1)
    cov = COV * (1 + (kind == "varying") * previous[0] ** 2)
    return stats.multivariate_normal.logpdf(x, np.sin(previous[::-1]), cov)


@pytest.mark.parametrize("kind", ["student", "fixed", "varying"])
def test_joint_and_marginal_weights_equal_a_double_loop(kind):
    """The 141 rows make two tiles of 71, so one row is padding."""
    size, model, series = 141, Plane(kind=kind), Series(jnp.array([0.5, -1.0, 2.0]))

    @jax.jit
    def run():
        history = Filter(Proposal(), size).run(model, series, KEY)
        smoothed = smoother.pairwise(model, series, history, with_moments=kind != "student")

        def indicator(step, previous, x):
            points = history.particles[..., 0]
            return jnp.outer(points[step.t] == x[0], points[step.t - 1] == previous[0])[::20]

        joint = smoothed.expect(indicator, model, series, model)
        return (
            history,
            smoothed.weights,
            joint,
            smoothed.expected_log_transition(model, series, model),
        )

    history, weights, joint, q = jax.device_get(run())
    x, w = history.particles, np.exp(history.log_weights)
    marginal = w[-1]
    for t in (2, 1):
        log_f = np.column_stack([plain_log_density(kind, x[t - 1, j], x[t]) for j in range(size)])
        plain = np.zeros((size, size))
        for i in range(size):
            total = np.exp(log_f[i]) @ w[t - 1]
            for j in range(size):
                plain[i, j] = marginal[i] * np.exp(log_f[i, j]) * w[t - 1, j] / total
        marginal = plain.sum(axis=0)
        np.testing.assert_allclose(joint[t - 1], plain[::20], rtol=1e-10, atol=1e-300)
        np.testing.assert_allclose(weights[t - 1], marginal, rtol=1e-10)
        assert q[t - 1] == pytest.approx(np.sum(plain * log_f), rel=1e-10)


@pytest.mark.parametrize(
    "options",
    [
        *({"smoother": name} for name in ("backward", "rejection", "genealogy", "hurzeler-kunsch")),
        *(
            pytest.param({"smoother": name}, marks=pytest.mark.slow)
            for name in ("pairwise", "mcmc")
        ),
        {"smoother": "mcmc", "proposal": "laplace"},
        pytest.param(
            {"smoother": "mcmc", "proposal": "optimal", "marginal": True, "auxiliary": True},
            marks=pytest.mark.slow,
        ),
    ],
    ids=str,
)
def test_smoothed_means_and_pair_moments_are_those_of_the_dense_gaussian(options):
    method = smc.Particles(512, **{"proposal": "bootstrap"} | options)

    def moments(key):
        posterior = smc.smooth(MODEL, Y, key=key, method=method)
        return jnp.append(posterior.mean, posterior.expect_pairs(lambda a, b: (b - a) ** 2))

    _, mean, cov = dense(MODEL, Y)
    change = np.diff(np.eye(len(Y)), axis=0)
    squares = np.diag(change @ (cov + np.outer(mean, mean)) @ change.T)
    draws = jax.lax.map(moments, jax.random.split(KEY, 60))
    assert_mean(draws, np.append(mean, squares), slack=0.01)
    assert draws.std(axis=0).max() < 0.35


def test_a_fixed_lag_conditions_on_the_data_up_to_that_lag():
    method = smc.Particles(20_000, smoother="fixed-lag", lag=1)
    posterior = smc.smooth(MODEL, Y, key=KEY, method=method)
    products = posterior.expect_pairs(jnp.multiply)
    for t in range(1, len(Y)):
        _, mean, cov = dense(MODEL, Y[: t + 2])
        assert posterior.mean[t] == pytest.approx(mean[t], abs=0.04)
        assert products[t - 1] == pytest.approx(cov[t - 1, t] + mean[t - 1] * mean[t], abs=0.08)


def test_a_state_with_discrete_and_continuous_parts_matches_enumeration():
    y = np.array([1.1, 0.9, 1.8, 2.0, 2.3])
    posterior = smc.smooth(Jumps(), y, key=KEY, method=smc.Particles(2048))
    assert posterior.proposal == "optimal"
    np.testing.assert_allclose(posterior.mean["n"], enumerated(Jumps(), y)[1], atol=0.04)


@pytest.mark.slow
def test_a_named_proposal_refuses_a_deterministic_part_and_the_genealogy_serves_it():
    with pytest.raises(ValueError, match='smoother="genealogy"'):
        smc.smooth(Drifting(), Y, key=KEY, method=smc.Particles(proposal="bootstrap"))
    posterior = smc.smooth(
        Drifting(), Y, key=KEY, method=smc.Particles(50_000, smoother="genealogy")
    )
    exact = smc.smooth(Drifting(), Y, method=smc.Kalman())
    np.testing.assert_allclose(posterior.mean["position"], exact.mean["position"], atol=0.05)


def test_a_named_smoother_refuses_singular_gaussian_noise():
    class Still(NoisyAR):
        def transition(self, x, u):
            return dist.Normal(x, 0.0)

    with pytest.raises(ValueError, match='smoother="genealogy"'):
        smc.smooth(Still(), Y, key=KEY, method=smc.Particles(smoother="mcmc"))


@pytest.mark.parametrize("smoother", ["auto", "hurzeler-kunsch"])
@pytest.mark.slow
def test_paths_do_not_coalesce(smoother):
    y = noisy_ar_series(500)
    paths = smc.sample_paths(MODEL, y, 200, key=KEY, method=smc.Particles(512, smoother=smoother))
    spread = np.std(paths[:, :50], axis=0) / np.sqrt(np.diag(dense(MODEL, y)[2]))[:50]
    assert spread.mean() == pytest.approx(1, abs=0.04)


@pytest.mark.slow
def test_metropolis_steps_stand_in_for_a_missing_bound():
    model, y = smc.models.StochasticVolatility(phi=0.8), np.array([0.3, -2.5, 1.0, 0.1])
    method = smc.Particles(4096, smoother="hurzeler-kunsch")
    posterior = smc.smooth(model, y, key=KEY, method=method)
    exact = smc.smooth(model, y, method=smc.Grid(-12, 12))
    np.testing.assert_allclose(posterior.mean, exact.mean, atol=0.12)
    np.testing.assert_allclose(posterior.std, exact.std, rtol=0.08)


@pytest.mark.slow
def test_a_false_bound_gives_nan():
    class Boastful(NoisyAR):
        def log_observation_bound(self, y, u):
            return -5.0

    method = smc.Particles(64, smoother="hurzeler-kunsch")
    assert np.isnan(smc.sample_paths(Boastful(), Y, 8, key=KEY, method=method)).all()


@pytest.mark.parametrize("proposal", [pytest.param("bootstrap", marks=pytest.mark.slow), "laplace"])
def test_a_conditional_sweep_of_8_particles_leaves_the_posterior_invariant(proposal):
    model, series, count = NoisyAR(noise=0.4), Series(jnp.asarray(Y)), 20_000
    _, mean, cov = dense(model, Y)
    before = np.random.default_rng(0).multivariate_normal(mean, cov, count)
    method = smc.Particles(8, proposal=proposal)

    def sweep(path, key):
        filter = method._filter(method._choose(model, series, key, ahead=True).proposal)
        return variants.sweep(filter, model, series, Reference(path, True), key)[0].state

    after = np.asarray(jax.jit(jax.vmap(sweep))(before, jax.random.split(KEY, count)))
    assert np.mean(after != before) > 0.3
    assert_mean(after, mean)
    assert_mean((after - mean)[:, None] * (after - mean)[:, :, None], cov)


@pytest.mark.slow
def test_conditional_chains_forget_their_start():
    method = smc.Particles(4, proposal="bootstrap", smoother="conditional", num_sweeps=60)
    paths = smc.sample_paths(MODEL, Y, 8000, key=KEY, method=method)
    np.testing.assert_allclose(paths.mean(axis=0), dense(MODEL, Y)[1], atol=0.1)


def test_the_most_likely_path_is_the_best_through_the_particles():
    y, method = Y[[0, 1, 3, 4]], smc.Particles(5, proposal="bootstrap")
    particles = np.asarray(smc.filter(MODEL, y, key=KEY, method=method).particles)
    paths = np.array(list(itertools.product(*particles)))
    innovations = paths - 0.9 * np.pad(paths, ((0, 0), (1, 0)))[:, :-1]
    best = paths[np.argmin(np.sum(innovations**2 + (paths - y) ** 2, axis=1))]
    np.testing.assert_array_equal(smc.most_likely_path(MODEL, y, key=KEY, method=method), best)


@pytest.mark.slow
def test_padding_changes_no_result():
    longer = noisy_ar_series(9)
    model, method = smc.models.StochasticVolatility(), smc.Particles(32, proposal="laplace")
    padded, alone = (
        smc.smooth(model, smc.Panel(ys), key=KEY, method=method)[0] for ys in ([Y, longer], [Y])
    )
    assert padded.log_likelihood == pytest.approx(float(alone.log_likelihood), abs=1e-9)
    np.testing.assert_allclose(padded.mean, alone.mean, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "dataset"),
    [
        pytest.param("sv_oil", "oil", marks=pytest.mark.slow),
        ("earthquakes_poisson_ar1", "earthquakes"),
        pytest.param("polio_poisson_ar1", "polio", marks=pytest.mark.slow),
    ],
)
def test_smoothed_means_of_real_series_match_quadrature(name, dataset, float32):
    data, known = smc.datasets.load(dataset), reference.case(name)["params"]
    exact, level = reference.states(name), known.get("intercept", 0)
    if dataset == "polio":
        _, *slopes, phi, sigma = known.values()
        known = {"mu": level, "phi": phi, "sigma": sigma, "coefficients": slopes}
    model = (smc.models.StochasticVolatility if dataset == "oil" else smc.models.PoissonAR)(**known)

    def error(seed):
        mean = smc.smooth(model, data.y, inputs=data.inputs, key=jax.random.key(seed)).mean - level
        return np.sqrt(np.mean(((mean - exact["smoothed_mean"]) / exact["smoothed_sd"]) ** 2))

    assert np.median([error(seed) for seed in range(3)]) < 0.06


@pytest.mark.slow
def test_filtered_means_of_the_oil_series_match_quadrature(float32):
    model, exact = (
        smc.models.StochasticVolatility(**reference.case("sv_oil")["params"]),
        reference.states("sv_oil"),
    )
    posterior = smc.filter(model, smc.datasets.load("oil").y, key=KEY, method=smc.Particles(8192))
    assert (
        np.sqrt(np.mean(((posterior.mean - exact["filtered_mean"]) / exact["filtered_sd"]) ** 2))
        < 0.06
    )


@pytest.mark.slow
def test_a_single_step_without_noise_passes_each_state_to_its_ancestor():
    class Irregular(NoisyAR):
        def transition(self, x, dt):
            return dist.Normal(x, jnp.sqrt(dt))

    options = {
        "inputs": [1.0, 1, 1, 0, 1, 1],
        "key": KEY,
        "method": smc.Particles(2048, proposal="bootstrap"),
    }
    exact = smc.smooth(Irregular(), Y, inputs=options["inputs"], method=smc.Kalman())
    paths = np.asarray(smc.sample_paths(Irregular(), Y, 1000, **options))
    np.testing.assert_allclose(paths.std(axis=0), exact.std, rtol=0.15)
    np.testing.assert_allclose(smc.smooth(Irregular(), Y, **options).mean, exact.mean, atol=0.15)
    assert np.isnan(smc.most_likely_path(Irregular(), Y, **options)).all()
