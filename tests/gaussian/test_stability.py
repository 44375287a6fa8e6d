import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from tests.gaussian.dense import random_model


@pytest.mark.parametrize("radius", [0.3, 0.9999])
def test_the_stationary_moments_solve_their_equations(radius):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(2, 2))
    matrix *= radius / np.abs(np.linalg.eigvals(matrix)).max()
    model = random_model(rng, 2, transition_matrix=matrix)
    assert_allclose(model.spectral_radius, radius)
    assert_allclose(
        model.stationary_mean, linalg.solve(np.eye(2) - matrix, model.transition_offset)
    )
    assert_allclose(
        model.stationary_cov, linalg.solve_discrete_lyapunov(matrix, model.transition_cov)
    )


@pytest.mark.parametrize("rank", [None, 1])
@pytest.mark.parametrize("seed", range(20))
def test_the_steady_gain_solves_the_riccati_equation(seed, rank):
    rng = np.random.default_rng(seed)
    model = random_model(rng, 2, rank=rank, transition_matrix=1.5 * rng.normal(size=(2, 2)))
    names = "transition_matrix", "observation_matrix", "transition_cov", "observation_cov"
    f, h, q, r = (np.array(getattr(model, name)) for name in names)
    cov = linalg.solve_discrete_are(f.T, h.T, q, r)
    assert_allclose(model.steady_state_gain, linalg.solve(h @ cov @ h.T + r, h @ cov).T, rtol=1e-6)


def test_a_moving_average_is_in_the_end_known_exactly():
    changes = {"transition_matrix": np.eye(2, k=1), "observation_matrix": [[1, 0]]}
    changes |= {"transition_cov": np.outer([1, 0.6], [1, 0.6]), "observation_cov": 0}
    model = random_model(np.random.default_rng(0), 2, 1, **changes)
    assert_allclose(model.steady_state_gain, [[1], [0.6]])


def test_an_unstable_state_that_is_never_seen_has_no_steady_gain():
    changes = {"transition_matrix": np.diag([0.5, 2]), "observation_matrix": [[1, 0], [1, 0]]}
    assert np.isnan(random_model(np.random.default_rng(0), 2, **changes).steady_state_gain).all()


def test_an_unstable_or_varying_model_has_no_stationary_distribution():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="spectral radius is 1,"):
        _ = random_model(rng, 2, transition_matrix=np.eye(2)).stationary_cov
    with pytest.raises(ValueError, match="varies with time"):
        _ = random_model(rng, 2, steps=3).stationary_mean
