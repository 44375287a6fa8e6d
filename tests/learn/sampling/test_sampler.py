import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from scipy import special
from scipy.stats import norm

import smcjax as smc
from smcjax import dist
from smcjax.inference import prepare
from smcjax.learn.sampling.proposal import Proposal, tail_index
from smcjax.learn.sampling.search import unbiased
from smcjax.learn.sampling.target import Target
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


@pytest.mark.slow
def test_a_simulators_noise_far_from_the_mode_is_not_climbed(float32, monkeypatch):
    monkeypatch.setattr(Target, "climb", lambda *_: pytest.fail("Each climb takes minutes."))
    model, y = smc.models.SIR(population=763), smc.datasets.load("school_flu").y
    draws = smc.sample_parameters(model, y, lambda m: -m.beta / 2 - m.gamma, key=KEY, num_draws=300)
    assert draws.converged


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


@pytest.mark.slow
def test_an_hmm_keeps_one_labelling_so_that_its_advice_is_right():
    y = np.random.default_rng(0).normal(np.tile(np.repeat([0.0, 4.0], 8), 5))
    start = smc.HMM(
        initial_probs=[0.5, 0.5],
        transition_probs=[[0.8, 0.2], [0.2, 0.8]],
        emissions=dist.Normal(np.array([0.0, 3.0]), np.ones(2)),
    )
    swapped = start.replace(emissions=dist.Normal(np.array([3.0, 0.0]), np.ones(2)))

    def prior(model):
        return stats.norm.logpdf(model.emissions.loc, 0, 10).sum() - model.emissions.scale.sum()

    draws = smc.sample_parameters([start, swapped], y, prior, key=KEY)
    assert draws.converged and "add log K!" in draws.status
    assert np.ptp(np.sign(np.diff(draws.model.emissions.loc))) == 0


class Squared(grids.Counts):
    """The sign of the state is unknown, and a Laplace proposal sees only one."""

    def initial(self, u):
        return dist.Normal(0.1, 2.0)

    def observation(self, x, u):
        return dist.Normal(x**2, 0.5)


@pytest.mark.slow
def test_a_proposal_that_misses_a_mode_of_the_states_is_not_converged():
    y, options = np.array([4.2, 3.6, 4.4, 3.9]), {"key": KEY, "fixed": "phi", "num_draws": 1000}
    with pytest.warns(UserWarning, match='misses a mode of the states.*"bootstrap"'):
        wrong = smc.sample_parameters(Squared(phi=0.95), y, grids.count_prior, **options)
    method = smc.Particles(proposal="bootstrap")
    right = smc.sample_parameters(Squared(phi=0.95), y, grids.count_prior, method=method, **options)
    x = np.linspace(-4, 4, 801)

    def log_density(sigma):
        belief, moves = norm.pdf(x, 0.1, 2) * 0.01, norm.pdf(x, 0.95 * x[:, None], sigma) * 0.01
        for value in y[:-1]:
            belief = belief * norm.pdf(value, x**2, 0.5) @ moves
        return np.log(belief @ norm.pdf(y[-1], x**2, 0.5)) + norm.logpdf(sigma, scale=0.5)

    exact = grids.on_grid(np.vectorize(log_density), [np.linspace(0, 2, 81)])
    assert_close(right, ["sigma"], exact)
    assert not wrong.converged and wrong.log_evidence < exact[2] - 0.2


@pytest.mark.slow
def test_a_grid_that_serves_only_the_mode_is_not_converged():
    y, method = grids.count_series(0.9, 0.25, 30), smc.Grid(-4.0, 4.0, 60)
    with pytest.warns(UserWarning, match="likelihood is off in .* Raise num_points"):
        assert not smc.sample_parameters(
            grids.Counts(), y, grids.count_prior, key=KEY, method=method, num_draws=300
        ).converged


def test_one_draw_has_the_evidence_of_many(level):
    y = grids.level_series(0.3, 40)
    draws = smc.sample_parameters(LEVEL, y, grids.level_prior, key=KEY, num_draws=1)
    assert draws.model.obs_var.shape == (1,) and draws.effective_sample_size >= 200
    assert abs(draws.log_evidence - level.log_evidence) < 4 * draws.log_evidence_error
    with pytest.raises(ValueError, match=r"num_draws=1,000,000,000,000 needs .* Ask for fewer"):
        smc.sample_parameters(LEVEL, y, grids.level_prior, key=KEY, num_draws=10**12)


def test_a_default_method_that_approximates_gives_no_weights():
    class Spikes(Symbols):
        def initial(self, u):
            return self.transition({"x": 0.0}, u)

        def transition(self, x, u):
            level = dist.Normal(x["x"] / 2, 1.0)
            return dist.Joint(kind=dist.Categorical(probs=self.probs), x=level)

        def observation(self, x, u):
            return dist.Normal(jnp.tanh(x["x"]) + x["kind"], 1.0)

        def default_method(self):
            return smc.Particles(proposal="mixture-kalman")

    method, model, series, _ = prepare(Spikes(), np.zeros(5), None, KEY, None)
    assert method.approximation and not unbiased(method, model, series).approximation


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


def test_a_proposal_can_follow_a_ridge_that_is_flat_to_rounding():
    random = np.random.default_rng(0)
    for _ in range(20):
        points = np.outer(random.normal(size=400), [1e10, -1e10]) + random.normal(size=(400, 2))
        start = Proposal(np.ones(1), np.zeros((1, 2)), np.eye(2)[None])
        assert np.isfinite(start.refitted(points, np.full(400, 1 / 400)).log_density(points)).all()
