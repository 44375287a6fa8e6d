import numpy as np

import smcjax as smc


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
