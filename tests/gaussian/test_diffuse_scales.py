import jax
import numpy as np
import pytest
from scipy import stats

import smcjax as smc
from smcjax import dist


def test_a_decaying_component_stays_diffuse_until_it_is_seen(float32):
    model = smc.LinearGaussian(
        transition_matrix=np.diag([1, 0.5]),
        transition_cov=np.eye(2),
        observation_matrix=np.eye(2),
        observation_cov=np.eye(2),
        diffuse=True,
    )
    std = np.asarray(smc.filter(model, np.vstack([np.full((20, 2), np.nan), [1, 2]])).std)
    assert np.isinf(std[:20]).all() and np.allclose(std[20], 1, atol=1e-3)


class Shifted(smc.Model):
    def initial(self, u):
        return dist.Joint(level=dist.Diffuse(density=3.0), effect=dist.Diffuse())

    def transition(self, x, u):
        return dist.Joint(level=dist.Delta(x["level"]), effect=dist.Delta(x["effect"]))

    def observation(self, x, u):
        return dist.Normal(x["level"] + x["effect"] * u, 0.5)


@pytest.mark.parametrize(
    "method",
    [
        smc.Kalman(),
        pytest.param(smc.LaplaceApproximation(), marks=pytest.mark.slow),
        pytest.param(smc.Particles(), marks=pytest.mark.slow),
    ],
)
def test_the_likelihood_is_the_integral_against_a_flat_prior_of_the_given_density(method):
    y, u = np.array([1.0, 0.2, 2.0, 1.5]), np.arange(4.0)
    level, effect = np.mgrid[-4:5:0.05, -4:5:0.05, :1][:2]
    integral = stats.norm.pdf(y, level + effect * u, 0.5).prod(axis=2).sum() * 0.05**2
    exact = np.log(integral * 3 / np.sqrt(2 * np.pi))
    found = smc.log_likelihood(Shifted(), y, inputs=u, method=method, key=jax.random.key(0))
    assert found == pytest.approx(exact)
    if method == smc.Kalman():
        state = smc.filter_init(Shifted(), y[0], inputs=u[0], method=method)
        for value, row in zip(y[1:], u[1:], strict=True):
            state = smc.filter_step(Shifted(), state, value, inputs=row)
        assert state.log_likelihood == pytest.approx(exact)
        assert [state.mean["effect"], state.mean["level"]] == pytest.approx(np.polyfit(u, y, 1))


@pytest.mark.parametrize("density", [0.0, -1.0, np.inf, "1"])
def test_a_density_must_be_a_positive_number(density):
    with pytest.raises(ValueError, match="positive Python float"):
        dist.Diffuse(density=density)
