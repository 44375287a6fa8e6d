"""EM's extrapolation with exact methods, and Louis's correction with particles."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import smcjax as smc
from smcjax.learn import kernels, louis, newton
from smcjax.learn.maximize import maximize
from smcjax.learn.secants import Secants
from tests.examples import Jumps, NoisyAR, SolvedAR, dense, enumerated, noisy_ar_series

KEY, KALMAN, BOOTSTRAP = jax.random.key(0), smc.Kalman(), smc.Particles(proposal="bootstrap")
Y = noisy_ar_series(60, sigma=0.4)
START = NoisyAR(phi=0.2, sigma=3.0)


def free(model):
    return np.array([model.phi, model.sigma, model.noise])


def at(values):
    return NoisyAR(phi=values[0], sigma=values[1], noise=values[2])


@pytest.fixture(scope="module")
def best():
    bounds = (-1, 1), (0.01, 9), (0.01, 9)
    return optimize.minimize(lambda a: -dense(at(a), Y)[0], [0.9, 0.4, 1], bounds=bounds, tol=1e-13)


@pytest.fixture(scope="module")
def exact():
    return smc.fit(START, Y, method=KALMAN, optimizer=smc.EM())


def test_secants_give_the_bfgs_matrix_of_their_newest_concave_pairs():
    random = np.random.default_rng(0)
    first, curvature = (a @ a.T + np.eye(5) for a in random.normal(size=(2, 5, 5)))
    moves, score, secants = random.normal(size=(5, 5)), random.normal(size=5), Secants.empty(3, 5)
    falls = moves @ curvature + 0.3 * random.normal(size=(5, 5))
    for s, y in [*zip(moves, falls, strict=True), (moves[0], -falls[0])]:
        secants = secants.adding(s, y, first @ y)
    inverse = first * (moves[-1] @ falls[-1]) / (falls[-1] @ first @ falls[-1])
    for s, y in zip(moves[2:], falls[2:], strict=True):
        left = np.eye(5) - np.outer(s, y) / (s @ y)
        inverse = left @ inverse @ left.T + np.outer(s, s) / (s @ y)
    np.testing.assert_allclose(secants.direction(score, first @ score), inverse @ score)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_numerical_m_step_finds_a_mean_and_a_far_scale_in_any_units(unit):
    def q(free):
        return jax.scipy.stats.norm.logpdf(unit * Y, free[0], jnp.exp(free[1])).sum()

    mean, log_scale = maximize(q, jnp.array([5 * unit, np.log(1e3 * unit)]), None, 30)
    np.testing.assert_allclose([mean, np.exp(log_scale)], [unit * Y.mean(), unit * Y.std()], 1e-5)


def test_exact_em_reaches_the_maximum_in_a_third_of_the_plain_steps(exact, best):
    plain = smc.fit(START, Y, method=KALMAN, optimizer=smc.EM(accelerate=False))
    assert exact.converged and plain.converged
    assert 3 * exact.num_iterations < plain.num_iterations
    np.testing.assert_allclose(free(exact.model), best.x, atol=1e-4)
    rows = free(plain.parameter_history).T
    np.testing.assert_allclose(free(smc.em_step(at(rows[20]), Y, method=KALMAN)[0]), rows[21], 1e-6)


def test_a_bad_extrapolation_gives_way_to_the_plain_step_and_nothing_falls(exact):
    rows = free(exact.parameter_history).T
    np.testing.assert_allclose(exact.history, [dense(at(row), Y)[0] for row in rows], rtol=1e-10)
    assert np.diff(exact.history).min() > -1e-10

    state = smc.fit_init(START, Y, method=KALMAN, optimizer=smc.EM())
    while not state._memory.has_trial:
        state = smc.fit_step(state)
    plain = smc.em_step(state.model, Y, method=KALMAN)[0]
    for sigma in 50.0, np.nan:
        trial = jax.tree.map(lambda a, sigma=sigma: a * sigma, state.model)
        after = smc.fit_step(state.replace(_memory=state._memory._replace(trial=trial)))
        assert not after.done and after.log_likelihood == state.log_likelihood
        np.testing.assert_allclose(free(after.model), free(plain), rtol=1e-6)

    replaced = smc.fit_step(state.replace(model=START))
    assert replaced.log_likelihood == pytest.approx(dense(START, Y)[0])


@pytest.mark.slow
def test_baum_welch_takes_a_third_of_the_plain_steps_on_overlapping_states():
    def hmm(stay, means):
        probs, emissions = stay * np.eye(3) + (1 - stay) / 3, smc.dist.Normal(means, np.ones(3))
        return smc.HMM(initial_probs=np.ones(3) / 3, transition_probs=probs, emissions=emissions)

    y = smc.simulate(hmm(0.6, [0.0, 1.5, 3.0]), 1000, key=KEY)[1]
    fast, plain = (
        smc.fit(hmm(0.3, [0.5, 1.0, 2.0]), y, fixed="initial_probs", optimizer=optimizer)
        for optimizer in (smc.EM(), smc.EM(accelerate=False))
    )
    assert fast.converged and 3 * fast.num_iterations < plain.num_iterations
    assert fast.log_likelihood > plain.log_likelihood - 1e-6
    assert np.diff(fast.history).min() > -1e-9


@pytest.mark.parametrize(
    "options",
    [{"method": KALMAN}, pytest.param({"method": BOOTSTRAP, "key": KEY}, marks=pytest.mark.slow)],
)
def test_the_two_drivers_take_the_same_steps(options):
    fit = smc.fit(START, Y, optimizer=smc.EM(), **options)
    state, history = smc.fit_init(START, Y, optimizer=smc.EM(), **options), []
    while not state.done:
        state = smc.fit_step(state)
        history.append(state.log_likelihood)
    np.testing.assert_allclose(history, fit.history, rtol=1e-7)
    chex.assert_trees_all_close(state.model, fit.model, rtol=1e-5)


def test_particle_em_reaches_the_maximum_in_few_steps_with_its_own_standard_errors(exact, best):
    fit = smc.fit(SolvedAR(phi=0.2, sigma=3.0), Y, key=KEY, method=BOOTSTRAP, optimizer=smc.EM())
    assert fit.converged and fit.num_iterations < 50
    assert dense(fit.model, Y)[0] > -best.fun - 0.02
    np.testing.assert_allclose(free(fit.std_errors), free(exact.std_errors), rtol=0.1)


def test_a_correction_starts_from_the_models_m_step_and_is_taken_back_if_it_falls(monkeypatch):
    advance, given = newton.Newton.advance, []

    def astray(self, model, memory, now):
        given.append(model)
        new, *rest = advance(self, model, memory, now)
        return new.replace(noise=np.asarray(30.0)) if len(given) == 1 else new, *rest

    monkeypatch.setattr(newton.Newton, "advance", astray)
    start = SolvedAR(phi=0.2, sigma=3.0)
    fit = smc.fit(start, Y, key=KEY, method=BOOTSTRAP, optimizer=smc.EM())
    rows = free(fit.parameter_history).T
    assert fit.converged and rows[1, 2] == 30
    np.testing.assert_array_equal(rows[2], free(given[0]))
    np.testing.assert_allclose(rows[2], free(smc.em_step(START, Y, method=KALMAN)[0]), atol=0.03)


def test_newton_steps_on_the_draws_reach_the_top_of_q():
    """The transition is linear and Gaussian, so with its noise as the missing data, Q is exact."""
    objective = smc.fit_init(START, Y, key=KEY, method=BOOTSTRAP)._objective
    drawn = objective.each("draw", START, KEY)
    reached = [dense(louis._maximized(objective, START, drawn, n)[0], Y)[0] for n in (0, 1, 30)]
    assert reached[0] == dense(START, Y)[0] < reached[1] < reached[2] - 1
    assert reached[2] > dense(smc.fit(START, Y, method=KALMAN).model, Y)[0] - 0.3


@pytest.mark.slow
def test_with_paths_as_the_missing_data_those_steps_give_the_textbook_m_step():
    y, method = np.tile([1.1, 0.9, 1.8, 2.0, 2.3, 4.4, 3.1, 2.0], 20), smc.Particles(2048)
    start = Jumps(chance=0.1, size=1.0, noise=2.0)
    objective = smc.fit_init(start, y, key=KEY, method=method)._objective
    found = louis._maximized(objective, start, objective.each("draw", start, KEY), 30)[0]
    plain = smc.em_step(start, y, key=KEY, method=method)[0]
    assert plain.noise < 0.8 * start.noise
    chex.assert_trees_all_close(found, plain, rtol=0.08)


@pytest.mark.slow
def test_reweighted_draws_give_the_score_and_the_rise_at_another_model():
    y, method = np.array([1.1, 0.9, 1.8, 2.0, 2.3]), smc.Particles(16384)
    objective = smc.fit_init(Jumps(), y, key=KEY, method=method)._objective
    model = Jumps(chance=0.45, size=1.7, noise=0.55)
    drawn = objective.each("draw", Jumps(), KEY)
    found = kernels.derivatives(objective, model, drawn)
    now = kernels.measure_reweighted(objective, model, drawn, found, Jumps(), np.True_)
    origin, rebuild = smc.unconstrain(model)

    def value(move):
        return enumerated(rebuild(origin + move), y)[0]

    errors = np.sqrt(now.run.score_variance.diagonal())
    score, move = optimize.approx_fprime(np.zeros(3), value), np.array([0.1, -0.1, 0.1])
    np.testing.assert_array_less(abs(now.run.score - score), 6 * errors)
    rise = value(move) - value(0 * move)
    assert now.trial(move)[0] == pytest.approx(rise, abs=6 * errors @ abs(move))


def test_the_default_has_the_text_that_checkpoints_hold_and_plain_em_another():
    assert repr(smc.EM()) == "EM(m_step=None, num_steps=30)" != repr(smc.EM(accelerate=False))
    with pytest.raises(TypeError, match="accelerate is 'no'"):
        smc.EM(accelerate="no")
