import jax
import numpy as np
import pytest
from scipy import special

import smcjax as smc
from smcjax.core.transform import Transform, resolve_fixed
from smcjax.models.polynomials import Stationary


class Mixed(smc.Model):
    real: float = 0.3
    scale: float = smc.param(2.0, smc.positive)
    below: float = smc.param(-1.0, smc.interval(-np.inf, 2))
    share: list = smc.param([0.5, 3.9], smc.interval(-1, 4))
    probs: list = smc.param([[0.2, 0.0, 0.8], [0.5, 0.3, 0.2]], smc.simplex)
    cov: list = smc.param([[2.0, 0.5], [0.5, 1.0]], smc.covariance)
    ar: list = smc.param([0.5, -0.3], Stationary())


def test_the_log_jacobian_is_that_of_the_independent_entries():
    def natural(free):
        m = rebuild(free)
        rest = m.probs[0, 2], *m.probs[1, :2], m.cov[0, 0], *m.cov[1], *m.ar
        return np.array([m.real, m.scale, m.below, *m.share, *rest])

    free, rebuild = smc.unconstrain(Mixed())
    free += np.random.default_rng(0).normal(size=len(free))
    slopes = [(natural(free + h) - natural(free - h)) / 2e-5 for h in 1e-5 * np.eye(len(free))]
    wanted = np.linalg.slogdet(slopes)[1]
    assert jax.jit(rebuild.log_jacobian)(free) == pytest.approx(wanted, abs=1e-6)


def test_the_log_jacobian_stays_finite_far_into_an_edge(float32):
    _, rebuild = smc.unconstrain(Mixed(), fixed=["real", "scale", "below", "probs", "cov", "ar"])
    wanted = np.sum(np.log(5) + special.log_expit([40.0, -1]) + special.log_expit([-40.0, 1]))
    assert rebuild.log_jacobian(np.float32([40, -1])) == pytest.approx(wanted)


def test_another_models_coordinates_rebuild_it():
    transform = Transform(Mixed(), resolve_fixed(Mixed(), ()))
    other = Mixed(scale=0.1, probs=[[0.9, 0.0, 0.1], [0.1, 0.2, 0.7]], ar=[-0.1, 0.2])
    found = transform.rebuild(transform.of(other))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-12), found, other)
