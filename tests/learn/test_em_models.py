"""Whole fits of a switching system and of many parameters, against likelihoods written here."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import smcjax as smc
from smcjax import dist

KEY, CHANNELS = jax.random.key(0), 34


def switching(stay, offset, variance):
    return smc.models.SwitchingLinearGaussian(
        transition_probs=[[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]],
        initial_probs=[0.5, 0.5],
        initial_mean=[0.0],
        initial_cov=[[1.0]],
        transition_matrix=[[0.6]],
        transition_offset=np.reshape(offset, (2, 1)),
        transition_cov=[[variance]],
        observation_matrix=[[1.0]],
        observation_cov=[[0.2]],
    )


def over_all_regimes(stay, offset, variance, y):
    """The log-likelihood of `switching` for `(S, T)` data, by a Kalman filter on each path."""
    paths = np.array(list(itertools.product([0, 1], repeat=y.shape[1]))).T
    stays = np.asarray(stay)[paths[:-1]]
    logs = np.log(np.where(paths[1:] == paths[:-1], stays, 1 - stays)).sum(axis=0) - np.log(2)
    mean, cov = 0.0, 1.0
    for t, seen in enumerate(y.T[..., None]):
        if t:
            mean, cov = 0.6 * mean + np.asarray(offset)[paths[t]], 0.36 * cov + variance
        total = cov + 0.2
        logs = logs - ((seen - mean) ** 2 / total + np.log(2 * np.pi * total)) / 2
        mean, cov = mean + cov / total * (seen - mean), 0.2 * cov / total
    return special.logsumexp(logs, axis=1).sum()


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [smc.EM(), None], ids=["EM", "default"])
def test_a_switching_system_is_fitted_to_the_maximum_over_all_regime_paths(optimizer):
    truth = [0.8, 0.7], [-1.0, 1.0], 0.3
    draw = jax.vmap(lambda key: smc.simulate(switching(*truth), 8, key=key)[1])
    y = np.asarray(draw(jax.random.split(KEY, 12)))
    best = optimize.minimize(
        lambda a: -over_all_regimes(special.expit(a[:2]), a[2:4], np.exp(a[4]), y[..., 0]),
        [1.0, 1.0, -1.0, 1.0, -1.0],
    )
    held = "initial_probs", "initial_mean", "initial_cov", "transition_matrix"
    fixed = *held, "observation_matrix", "observation_cov"
    start = switching([0.5, 0.5], [-0.3, 0.3], 1.0)
    fit = smc.fit(start, smc.Panel(y), key=KEY, fixed=fixed, optimizer=optimizer)
    found = jax.tree.map(np.asarray, fit.model)
    values = found.transition_probs.diagonal(), found.transition_offset[:, 0]
    reached = over_all_regimes(*values, found.transition_cov[0, 0], y[..., 0])
    assert fit.converged and reached > -best.fun - 0.05
    assert fit.log_likelihood == pytest.approx(reached, abs=0.25)


class OneFactor(smc.Model):
    """It has 3 * 34 + 1 coordinates, and a closed form for all but `phi`."""

    phi: float = smc.param(0.2, smc.interval(-1, 1))
    means: jax.Array = np.zeros(CHANNELS)
    loadings: jax.Array = np.full(CHANNELS, 0.1)
    noise: jax.Array = smc.param(np.ones(CHANNELS), smc.positive)

    def initial(self, u):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, u):
        return dist.Normal(self.phi * x, 1.0)

    def observation(self, x, u):
        return dist.Normal(self.means + self.loadings * x, self.noise)

    def observation_statistics(self, x, y, u):
        return 1.0, x, x**2, y, x * y, y**2

    def m_step(self, statistics, fixed):
        _, x, xx, y, xy, yy = (a / statistics.observation[0] for a in statistics.observation)
        loadings = (xy - x * y) / (xx - x**2)
        noise = jnp.sqrt(yy - y**2 - loadings * (xy - x * y))
        return {"means": y - loadings * x, "loadings": loadings, "noise": noise}


def with_the_factor_integrated_out(values, y):
    means, loadings, noise = values[1:].reshape(3, -1)
    white, slopes, eye = (y - means) / noise, loadings / noise, np.eye(len(y))
    shocks = eye - values[0] * np.eye(len(y), k=-1)
    precision, pull = shocks.T @ shocks + slopes @ slopes * eye, white @ slopes
    squares = np.sum(white**2) - pull @ np.linalg.solve(precision, pull)
    log_det = np.linalg.slogdet(precision)[1] + len(y) * np.log(2 * np.pi * noise**2).sum()
    return -(squares + log_det) / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "status", "tolerance"),
    [(smc.Kalman(), "converged", 1e-3), (smc.Particles(128), "settled", 0.2)],
    ids=["exact", "particles"],
)
@pytest.mark.filterwarnings("ignore:The fit of")
def test_em_reaches_the_maximum_in_over_a_hundred_coordinates(method, status, tolerance):
    loadings = np.random.default_rng(0).uniform(0.1, 0.5, CHANNELS)
    y = np.asarray(smc.simulate(OneFactor(phi=0.6, loadings=loadings), 60, key=KEY)[1])
    first = np.hstack([0.6, np.zeros(CHANNELS), loadings, np.ones(CHANNELS)])
    best = optimize.minimize(
        lambda a: -with_the_factor_integrated_out(a, y), first, method="L-BFGS-B"
    )
    key = KEY if method.is_random else None
    fit = smc.fit(OneFactor(), y, key=key, method=method, optimizer=smc.EM())
    reached = with_the_factor_integrated_out(np.hstack(jax.tree.leaves(fit.model)), y)
    assert fit.num_parameters == 103 and fit.status.startswith(status)
    assert best.success and reached == pytest.approx(-best.fun, abs=tolerance)
