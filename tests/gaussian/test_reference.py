import jax
import numpy as np
from numpy.testing import assert_allclose

import smcjax as smc
from tests import reference


def test_blood_has_its_published_likelihood_and_its_states():
    case, data, states = (
        reference.case("blood"),
        reference.series("blood"),
        reference.states("blood"),
    )
    given, names = {k: np.array(v) for k, v in case["params"].items()}, ("WBC", "PLT", "HCT")
    model = smc.LinearGaussian(
        initial_mean=given["Phi"] @ given["mu0"],
        initial_cov=given["Phi"] @ given["Sigma0"] @ given["Phi"].T + given["Q"],
        transition_matrix=given["Phi"],
        transition_cov=given["Q"],
        observation_matrix=np.eye(3),
        observation_cov=given["R"],
    )
    posterior = jax.jit(smc.smooth)(model, np.column_stack([data[name] for name in names]))
    assert_allclose(posterior.log_likelihood, case["loglik"], rtol=0, atol=1e-6)
    for found, kind in (posterior.mean, "mean"), (posterior.std, "sd"):
        expected = np.column_stack([states[f"{name}_smoothed_{kind}"] for name in names])
        assert_allclose(found, expected, rtol=0, atol=1e-6)
