import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import smcjax as smc
from smcjax.models import LinearSDE
from tests.gaussian.dense import Dense

STEPS = np.array([0, 0.3, 1e-4, 0, 2.5, 4000])
Y = np.random.default_rng(0).normal(size=(6, 1))
DIFFUSION, OFFSET = np.diag([0, 0.8]), np.array([0.2, -1])


def oscillator(damping):
    return LinearSDE(
        drift_matrix=[[0, 1], [-4, -damping]],
        drift_offset=OFFSET,
        diffusion_cov=DIFFUSION,
        observation_matrix=[[1, 0]],
        observation_cov=[[0.1]],
    )


def exact(damping):
    drift = np.array([[0, 1], [-4, -damping]])
    mean, cov = -linalg.solve(drift, OFFSET), linalg.solve_continuous_lyapunov(drift, -DIFFUSION)
    matrices = linalg.expm(STEPS[:, None, None] * drift)
    noises = cov - matrices @ cov @ matrices.mT
    plain = smc.LinearGaussian(
        initial_mean=mean,
        initial_cov=cov,
        transition_matrix=matrices,
        transition_offset=mean - matrices @ mean,
        transition_cov=np.zeros((6, 2, 2)),
        observation_matrix=[[1, 0]],
        observation_cov=0.1,
    )
    vars(plain)["transition_cov"] = noises  # rounding makes the shortest step's indefinite
    return Dense(plain, Y).log_likelihood


@jax.jit
def value_and_slope(damping, steps):
    return jax.jvp(lambda d: smc.log_likelihood(oscillator(d), Y, inputs=steps), [damping], [1.0])


@pytest.mark.parametrize("damping", [0.01, 1.0, 300.0])
def test_irregular_times_match_the_matrix_exponential(damping):
    value, slope = value_and_slope(damping, STEPS)
    assert_allclose(value, exact(damping), rtol=1e-8)
    rise = exact(damping * (1 + 1e-4)) - exact(damping * (1 - 1e-4))
    assert_allclose(slope, rise / (2e-4 * damping), rtol=1e-5)


def test_time_that_runs_backwards_gives_nan():
    assert np.isnan(value_and_slope(1.0, -STEPS)[0])


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="not stable"):
        oscillator(-1)
    with pytest.raises(ValueError, match=r"inputs=np\.diff"):
        smc.filter(oscillator(1), Y)
