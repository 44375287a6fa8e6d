"""A model's `m_step` that caps, ties or penalises is followed, though EM is accelerated."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import smcjax as smc
from tests.examples import NoisyAR, SolvedAR, dense, noisy_ar_series

Y = noisy_ar_series(60, sigma=0.4)
EXACT = {"method": smc.Kalman()}
RANDOM = {"method": smc.Particles(256, proposal="bootstrap"), "key": jax.random.key(0)}
CAP = 0.6


class Capped(SolvedAR):
    def m_step(self, statistics, fixed):
        moves, before, cross, after = statistics.transition
        phi = jnp.minimum(cross / before, CAP)
        sigma = jnp.sqrt((after - 2 * phi * cross + phi**2 * before) / moves)
        return super().m_step(statistics, fixed) | {"phi": phi, "sigma": sigma}


class Tied(SolvedAR):
    def m_step(self, statistics, fixed):
        new = super().m_step(statistics, fixed)
        pooled = jnp.sqrt((59 * new["sigma"] ** 2 + 60 * new["noise"] ** 2) / 119)
        return new | {"sigma": pooled, "noise": pooled}


class Held(SolvedAR):
    def m_step(self, statistics, fixed):
        return super().m_step(statistics, {"phi": True})


class Penalised(SolvedAR):
    def m_step(self, statistics, fixed):
        new = super().m_step(statistics, fixed)
        return new | {"phi": 0.99 * new["phi"]}


class Stationary(SolvedAR):
    """Its M-step leaves out the first state."""

    phi: float = smc.param(0.2, smc.interval(-1, 1))

    def initial(self, u):
        return smc.dist.Normal(0.0, self.sigma / jnp.sqrt(1 - self.phi**2))


def fitted(model, options, most):
    with pytest.warns(UserWarning, match="m_step does not maximise Q"):
        return smc.fit(model, Y, optimizer=smc.EM(), max_iterations=most, **options)


def highest(phi, sigma, noise):
    """The top of the likelihood over two numbers, of which these functions give the parameters."""

    def loss(free):
        return -dense(NoisyAR(phi=phi(free), sigma=sigma(free), noise=noise(free)), Y)[0]

    return -optimize.minimize(loss, [0.5, 0.8], bounds=[(0.1, 0.99), (0.1, 2)]).fun


@pytest.mark.parametrize(
    ("options", "slack"), [(EXACT, 1e-4), pytest.param(RANDOM, 0.1, marks=pytest.mark.slow)]
)
def test_a_cap_holds(options, slack):
    fit = fitted(Capped(phi=0.2, sigma=3.0), options, 120)
    assert fit.model.phi == pytest.approx(CAP, abs=1e-12)
    best = highest(lambda a: CAP, lambda a: a[0], lambda a: a[1])
    assert dense(fit.model, Y)[0] == pytest.approx(best, abs=slack)


@pytest.mark.slow
@pytest.mark.parametrize(("options", "slack"), [(EXACT, 1e-4), (RANDOM, 0.1)])
def test_a_tie_holds(options, slack):
    fit = fitted(Tied(phi=0.2, sigma=3.0), options, 120)
    assert fit.model.sigma == pytest.approx(fit.model.noise, rel=1e-6)
    best = highest(lambda a: a[0], lambda a: a[1], lambda a: a[1])
    assert dense(fit.model, Y)[0] == pytest.approx(best, abs=slack)


@pytest.mark.slow
@pytest.mark.parametrize("options", [EXACT, RANDOM])
def test_a_cap_holds_in_traced_steps(options):
    state = smc.fit_init(Capped(phi=0.2, sigma=3.0), Y, optimizer=smc.EM(), **options)
    for _ in range(30):
        state = smc.fit_step(state)
    assert state.model.phi == pytest.approx(CAP, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("options", [EXACT, RANDOM])
def test_an_entry_that_it_holds_stays(options):
    assert fitted(Held(phi=0.5), options, 30).model.phi == 0.5


@pytest.mark.slow
def test_traced_steps_follow_a_penalty_downhill_to_its_fixed_point():
    state = smc.fit_init(Penalised(phi=0.2, sigma=3.0), Y, optimizer=smc.EM(), **EXACT)
    while not state.done:
        state = smc.fit_step(state)
    chex.assert_trees_all_close(smc.em_step(state.model, Y, **EXACT)[0], state.model, atol=1e-5)


@pytest.mark.slow
def test_a_slack_cap_costs_no_steps():
    class Slack(SolvedAR):
        def m_step(self, statistics, fixed):
            new = super().m_step(statistics, fixed)
            return new | {"phi": jnp.minimum(new["phi"], 0.999)}

    y = noisy_ar_series(60, 1, sigma=0.4, phi=0.95)
    slack, free = (
        smc.fit(kind(phi=0.2, sigma=3.0), y, optimizer=smc.EM(), **EXACT)
        for kind in (Slack, SolvedAR)
    )
    assert slack.converged and slack.num_iterations < 1.5 * free.num_iterations


@pytest.mark.slow
def test_one_that_only_leaves_out_the_first_state_stays_accelerated():
    def value(phi, sigma, noise):
        cov = sigma**2 / (1 - phi**2) * phi ** abs(np.arange(60) - np.arange(60)[:, None])
        return stats.multivariate_normal.logpdf(Y, cov=cov + noise**2 * np.eye(60))

    bounds = (0, 0.99), (0.01, 2), (0.01, 2)
    best = -optimize.minimize(lambda a: -value(*a), [0.8, 0.5, 1], bounds=bounds).fun
    fit = smc.fit(Stationary(sigma=3.0), Y, optimizer=smc.EM(), **RANDOM)
    assert fit.converged and fit.num_iterations < 60
    reached = value(*(float(getattr(fit.model, name)) for name in ("phi", "sigma", "noise")))
    assert reached == pytest.approx(best, abs=0.03)
