"""An accelerator's path gives the CPU path's answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import smcjax as smc
from smcjax import dist
from smcjax.core import prefix
from smcjax.core.platform import accelerator_path
from smcjax.discrete import parallel as discrete_parallel
from smcjax.gaussian import parallel
from smcjax.gaussian.structure import as_system
from smcjax.inference import prepare
from tests.accelerator.cases import ENGINES, Bent, Foreign, Linear, hmm, plain
from tests.examples import NoisyAR, assert_mean, dense, noisy_ar_series

KEY, TREND = jax.random.key(0), [[1.0, 1.0], [0.0, 1.0]]
Y = np.where(np.arange(37) == 7, np.nan, noisy_ar_series(37))  # which is padded
LONG = np.where(np.arange(1100) % 300 > 280, np.nan, noisy_ar_series(1100))


@pytest.fixture(autouse=True)
def a_shorter_series_is_long(monkeypatch):
    monkeypatch.setattr(prefix, "SHORTEST", 1000)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def assert_same_on_both(function, tolerance=1e-9):
    wanted = function()
    with accelerator_path():
        found = function()
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        assert np.isfinite(b).all()
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)


def moments(posterior):
    return posterior.log_likelihood, posterior.mean, posterior.std


@pytest.mark.filterwarnings("ignore:The particles collapsed")
@pytest.mark.parametrize(
    "engine", [name if name == "bootstrap" else slow(name) for name in ENGINES if name != "student"]
)
def test_smoothing(engine):
    model, method = ENGINES[engine]
    assert_same_on_both(lambda: moments(smc.smooth(model(), Y, key=KEY, method=method)))


@pytest.mark.slow
@pytest.mark.parametrize("smoother", ["backward", "mcmc", "hurzeler-kunsch", "conditional"])
def test_paths(smoother):
    method = plain(smoother=smoother)
    assert_same_on_both(lambda: smc.sample_paths(NoisyAR(), Y, 5, key=KEY, method=method))


@pytest.mark.slow
def test_paths_by_rejection_have_the_posterior_mean():
    def mean(key):
        method = smc.Particles(512, proposal="bootstrap", smoother="rejection")
        return smc.sample_paths(NoisyAR(), Y[:8], 64, key=key, method=method).mean(axis=0)

    with accelerator_path():
        assert_mean(jax.vmap(mean)(jax.random.split(KEY, 32)), dense(NoisyAR(), Y[:8])[1])


@pytest.mark.slow
@pytest.mark.parametrize("outlier", [0, 25])
def test_a_traced_filter_with_and_without_a_collapse(outlier):
    def filter(y):
        posterior = smc.filter(Bent(), y, key=KEY, method=smc.Particles(256))
        return moments(posterior), posterior._lost

    y = Y / 2 + outlier * (np.arange(len(Y)) == 20)
    assert jax.jit(filter)(y)[1] == bool(outlier)
    assert_same_on_both(lambda: jax.jit(filter)(y))


@pytest.mark.slow
def test_a_gap_under_a_foreign_distribution_leaves_the_score_finite():
    score = jax.grad(lambda model: smc.log_likelihood(model, Y, method=smc.Grid(-15, 15, 200)))
    assert_same_on_both(lambda: score(Foreign()))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "y", "method"),
    [(NoisyAR, Y, plain()), (smc.models.LocalLevel, LONG, None), (hmm, LONG, None)],
)
def test_a_fit(model, y, method):
    def fit():
        found = smc.fit(model(), y, key=KEY, method=method)
        return found.model, found.log_likelihood, jax.tree.map(np.nan_to_num, found.std_errors)

    assert_same_on_both(fit, 1e-5)


@pytest.mark.parametrize("df", [0.3, 1.0, 30.0])
def test_student_draws_have_students_distribution(df, precision):
    with accelerator_path():
        draws = dist.StudentT(df, np.zeros(100_000)).sample(KEY)
    assert stats.kstest(draws, stats.t(df).cdf).pvalue > 1e-3


@pytest.mark.parametrize("count", [1, 33, slow(1111)])
def test_prefixes_are_running_products(count):
    turns = stats.ortho_group.rvs(3, count, random_state=0).reshape(count, 3, 3)
    wanted = [turns[0]]
    for turn in turns[1:]:
        wanted.append(wanted[-1] @ turn)
    found = jax.jit(lambda a: prefix.prefixes(jnp.matmul, a, reverse=True))(turns[::-1])
    np.testing.assert_allclose(found[::-1], wanted, atol=1e-12)


@pytest.mark.parametrize("length", [1, slow(300)])
def test_expectations_over_pairs(length):
    def pairs():
        return smc.smooth(Linear(), LONG[:length]).expect_pairs(jnp.multiply)

    assert_same_on_both(pairs)


def test_a_wide_vmap_or_a_small_memory_runs_in_order(monkeypatch):
    def is_parallel(x):
        return prefix.if_sound(lambda x: (x + 1, x == 0), lambda x: x, x, 2000, 2)

    twice = jax.vmap(jax.vmap(is_parallel))
    assert jax.jit(twice)(np.zeros((2, 3))).all() and not jax.jit(twice)(np.zeros((5, 6))).any()
    with accelerator_path():
        assert prefix.pays(2000, 2) and not prefix.pays(500, 2) and not prefix.pays(2000, 20)
        monkeypatch.setattr(prefix, "memory_size", lambda: 1e6)
        assert not prefix.pays(2000, 2)
    assert not prefix.pays(2000, 2)


def system_of(model, y):
    return as_system(*prepare(model, y, None, None, None)[1:3])


def test_a_long_linear_series_is_smoothed_in_parallel_as_a_dense_gaussian_is():
    log_likelihood, mean, cov = dense(NoisyAR(), LONG)
    assert jax.jit(parallel._tried)(system_of(Linear(), LONG))[1]
    with accelerator_path():
        found = moments(smc.smooth(Linear(), LONG))
    for a, b in zip(found, (log_likelihood, mean, np.diag(cov) ** 0.5), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-8)


def second_order(model, y):
    free, rebuild = smc.unconstrain(model)

    def value(free):
        return smc.log_likelihood(rebuild(free), y)

    return jax.jit(lambda: jax.jvp(jax.value_and_grad(value), (free,), (jnp.ones_like(free),)))()


def linear(matrix, noise, observation_noise, first=(1.0, 1.0)):
    return smc.LinearGaussian(
        initial_mean=np.zeros(2),
        initial_cov=np.diag(first),
        transition_matrix=matrix,
        transition_cov=np.diag(noise),
        observation_matrix=[[1.0, 0.0]],
        observation_cov=[[observation_noise]],
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        linear(TREND, (1.0, 0.1), 1.0),
        smc.models.LocalLevel(),
        smc.models.ARMA(ar=[0.5, -0.2], ma=[0.4]),
    ],
    ids=["two states", "diffuse", "no observation noise"],
)
def test_linear_passes_in_parallel(model, precision):
    def results():
        model_now = jax.tree.map(lambda a: jnp.asarray(np.asarray(a)), model)
        return [moments(verb(model_now, LONG)) for verb in (smc.filter, smc.smooth)]

    assert_same_on_both(results, 1e-7 if precision == "float64" else 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("model", [smc.models.LocalLevel(), hmm()], ids=["Kalman", "HMM"])
def test_two_derivatives_in_parallel(model):
    assert_same_on_both(lambda: second_order(model, LONG), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        linear(TREND, (0.0, 1.0), 0.0),
        linear(1.5 * np.eye(2), (0, 0), 1.0, (1, 0)),
    ],
    ids=["an observation pins the state before", "the joins lose every digit"],
)
def test_a_linear_model_that_the_joins_cannot_serve_runs_in_order(model):
    y = np.nan_to_num(LONG)
    assert not jax.jit(parallel._tried)(system_of(model, y))[1]

    def value(shift):
        return smc.log_likelihood(model, y + shift)

    assert_same_on_both(lambda: jax.value_and_grad(value)(0.0))


@pytest.mark.slow
@pytest.mark.parametrize("width", [2, 20])
def test_scores_of_long_series_under_a_users_vmap(width):
    def score(shift):
        return jax.grad(smc.log_likelihood)(smc.models.LocalLevel(), shift * LONG)

    assert_same_on_both(lambda: jax.jit(jax.vmap(score))(np.linspace(1, 2, width)), 1e-8)


def random_chain(size):
    random = np.random.default_rng(size)
    return hmm(
        initial_probs=random.dirichlet(np.ones(size)),
        transition_probs=random.dirichlet(np.ones(size), size),
        emissions=dist.Normal(np.linspace(-3, 3, size), 1.0),
    )


@pytest.mark.parametrize("size", [3, slow(6)])
def test_a_long_chain_is_smoothed_in_parallel(size):
    model = random_chain(size)
    density = np.nan_to_num(stats.norm.pdf(LONG[:, None], model.emissions.loc), nan=1)
    transition, real = model.transition_probs, np.arange(len(LONG)) < 1000
    assert jax.jit(discrete_parallel.forward)(model.initial_probs, transition, density)[1]
    assert jax.jit(discrete_parallel.backward)(transition, density, real)[1]
    assert_same_on_both(lambda: moments(smc.smooth(model, LONG)))


@pytest.mark.slow
def test_a_chain_whose_joins_underflow_runs_in_order():
    """Each block of steps favours state 1 by more than a float holds, but it cannot be reached."""
    initial, y = np.array([1.0, 0.0]), np.full(1100, 3.0)
    model = hmm(initial_probs=initial, transition_probs=np.eye(2))
    density = jnp.asarray(stats.norm.pdf(y[:, None], [-1, 1]))
    assert not discrete_parallel.forward(initial, np.eye(2), density)[1]
    assert_same_on_both(lambda: moments(smc.smooth(model, y)))
