import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from scipy import special

import smcjax as smc
from smcjax import dist
from smcjax.learn.sampling.proposal import Proposal, tail_index
from tests import posterior_grids as grids

KEY, LEVEL = jax.random.key(0), smc.models.LocalLevel()


def assert_close(draws, names, exact):
    assert draws.converged, draws.status
    assert max(grids.errors(draws, names, exact)) < 0.1
    assert abs(draws.log_evidence - exact[2]) < 4 * draws.log_evidence_error + 0.005


@pytest.fixture(scope="module")
def level():
    return smc.sample_parameters(LEVEL, grids.level_series(0.3, 40), grids.level_prior, key=KEY)


def test_an_exact_model_matches_a_grid(level):
    assert_close(level, ["obs_var", "level_var"], grids.level_exact(grids.level_series(0.3, 40)))
    assert level.model.obs_var.shape == (2000,) and level.effective_sample_size >= 2000


def test_a_skewed_posterior_at_an_edge_matches_a_grid():
    y = grids.level_series(0.0, 40, seed=1)
    exact = grids.level_exact(y)
    assert exact[1][1] > exact[0][1]  # wider than its distance from 0
    draws = smc.sample_parameters(LEVEL, y, grids.level_prior, key=KEY, num_draws=8000)
    assert_close(draws, ["obs_var", "level_var"], exact)


@pytest.fixture(scope="module")
def counts():
    y = grids.count_series(0.9, 0.25, 30)
    return y, grids.count_exact(y, 24)


def test_particles_match_a_grid(counts):
    draws = smc.sample_parameters(grids.Counts(), counts[0], grids.count_prior, key=KEY)
    assert_close(draws, ["phi", "sigma"], counts[1])


class Simulated(grids.Counts):
    def transition(self, x, u):
        return dist.Simulator(lambda key: self.phi * x + self.sigma * jax.random.normal(key))


@pytest.mark.slow
def test_a_simulator_matches_the_same_grid(counts):
    draws = smc.sample_parameters(Simulated(), counts[0], grids.count_prior, key=KEY)
    assert_close(draws, ["phi", "sigma"], counts[1])


class Coins(smc.Model):
    """Independent tosses, each with probability 1/2 whatever the scale. Laplace is far off."""

    scale: float = smc.param(3.0, smc.positive)

    def initial(self, u):
        return dist.Normal(0.0, self.scale)

    def transition(self, x, u):
        return dist.Normal(0 * x, self.scale)

    def observation(self, x, u):
        return dist.Bernoulli(logits=x)


@pytest.mark.slow
def test_a_laplace_likelihood_is_corrected():
    def prior(model):
        return stats.gamma.logpdf(model.scale, 16, scale=0.2)

    y, method = np.arange(30) % 2, smc.LaplaceApproximation()
    exact = np.array([3.2]), np.array([0.8]), 30 * np.log(0.5)
    assert abs(smc.log_likelihood(Coins(), y, method=method) - exact[2]) > 1
    assert_close(smc.sample_parameters(Coins(), y, prior, key=KEY, method=method), ["scale"], exact)


class Symbols(smc.Model):
    probs: list = smc.param([0.2, 0.3, 0.5], smc.simplex)

    def initial(self, u):
        return dist.Categorical(probs=self.probs)

    def transition(self, x, u):
        return dist.Categorical(probs=self.probs)

    def observation(self, x, u):
        return dist.Categorical(probs=jnp.eye(3)[x])

    def default_method(self):
        return smc.ForwardBackward()


def test_probabilities_have_their_dirichlet_posterior():
    draws = smc.sample_parameters(Symbols(), [0, 2, 2, 0, 0, 2, 0], lambda m: jnp.log(2.0), key=KEY)
    shape = np.array([5, 1, 4])
    evidence = np.log(2) + special.gammaln(shape).sum() - special.gammaln(10)
    std = np.sqrt(shape * (10 - shape) / 1100)
    assert draws.converged and draws.log_evidence == pytest.approx(evidence, abs=0.04)
    assert np.all(abs(draws.model.probs.mean(axis=0) - shape / 10) < 0.1 * std)
    np.testing.assert_allclose(draws.model.probs.std(axis=0), std, 0.1)


class Shifted(smc.Model):
    """Its mean has two roots, at 1 ± 3 for data around 9."""

    a: float = 3.0
    b: float = 0.0

    def initial(self, u):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, u):
        return dist.Normal(0 * x, 1.0)

    def observation(self, x, u):
        return dist.Normal(x + (self.a - 1) ** 2 + self.b, 1.0)

    def default_method(self):
        return smc.Kalman()


def test_a_second_mode_is_found_and_weighed():
    y = 9 + np.random.default_rng(0).normal(size=20)

    def log_density(a):
        squares = np.sum((y - (a[:, None] - 1) ** 2) ** 2, axis=1) / 4
        return -squares - 10 * np.log(4 * np.pi) + np.asarray(stats.norm.logpdf(a, scale=3))

    def prior(model):
        return stats.norm.logpdf(model.a, scale=3)

    draws = smc.sample_parameters(Shifted(), y, prior, key=KEY, fixed="b")
    assert_close(draws, ["a"], grids.on_grid(log_density, [np.linspace(-5, 7, 5000)]))
    assert 0.5 < np.mean(draws.model.a < 0) < 0.8


def log_uniform(model):
    return -jnp.log(model.obs_var) - jnp.log(model.level_var)


@pytest.mark.parametrize("level_var", [0.0, 1.0])
def test_a_posterior_that_is_improper_at_an_edge_is_not_converged(level_var):
    with pytest.warns(UserWarning, match="improper: .* along .*_var"):
        draws = smc.sample_parameters(
            LEVEL, grids.level_series(level_var, 40), log_uniform, key=KEY
        )
    assert not draws.converged and np.isnan(draws.log_evidence)


@pytest.mark.slow
def test_a_curved_ridge_under_a_flat_prior_is_not_converged():
    with pytest.warns(UserWarning, match="improper|not covered"):
        assert not smc.sample_parameters(
            Shifted(), np.arange(20.0), lambda m: 0.0, key=KEY
        ).converged


@pytest.mark.parametrize(
    ("prior", "error", "message"),
    [
        (lambda m: jnp.log(-m.obs_var), ValueError, "log_prior is nan"),
        (lambda m: stats.uniform.logpdf(m.obs_var, 5), ValueError, "the prior is zero"),
        (0.0, TypeError, "Pass a function"),
    ],
)
def test_a_bad_prior_is_refused_at_the_start(prior, error, message):
    with pytest.raises(error, match=message):
        smc.sample_parameters(LEVEL, grids.level_series(0.3, 40), prior, key=KEY)


@pytest.mark.slow
def test_a_prior_that_is_cut_off_must_say_so_with_minus_infinity():
    y = grids.level_series(0.3, 40)

    def prior(outside):
        return lambda m: jnp.where(m.obs_var < 1.2, grids.level_prior(m), outside)

    with pytest.raises(ValueError, match=r"log_prior is nan at LocalLevel.*Return -inf"):
        smc.sample_parameters(LEVEL, y, prior(jnp.nan), key=KEY)
    draws = smc.sample_parameters(LEVEL, y, prior(-jnp.inf), key=KEY)
    assert draws.converged and 1.15 < draws.model.obs_var.max() < 1.2


def test_the_tables_hold_the_free_entries(level):
    assert list(level.to_pandas()) == ["obs_var", "level_var"]
    assert f"{np.mean(level.model.obs_var):.4g}" in level.summary()
    pytest.importorskip("arviz")
    posterior = level.to_arviz().posterior
    np.testing.assert_array_equal(posterior["level_var"][0], level.model.level_var)
    assert "initial_mean" not in posterior


def test_a_proposal_draws_from_its_own_density():
    scales = np.array([[[1, 0.6], [0.6, 2]], [[0.3, 0], [0, 0.1]]])
    proposal = Proposal(np.array([0.7, 0.3]), np.array([[0.0, 0], [1, -1]]), scales).split()
    points = proposal.sample(np.random.default_rng(0), 100_000)
    weights = np.exp(-np.sum(points**2, axis=1) / 2 - proposal.log_density(points)) / (2 * np.pi)
    assert abs(weights.mean() - 1) < 4 * weights.std() / len(weights) ** 0.5 < 0.03


@pytest.mark.parametrize("index", [0.3, 0.9])
def test_the_tail_index_is_that_of_pareto_weights(index):
    log_weights = np.random.default_rng(0).exponential(index, 40_000)
    assert tail_index(log_weights) == pytest.approx(index, rel=0.15)
