import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as smc
from tests.examples import NoisyAR, SolvedAR, dense

KEY = jax.random.key(0)
Y = np.array([[1.0, 2.0, np.nan, 0.0], [0.5, -1.0, 0.3, 2.0]])
METHOD = smc.Particles(512, proposal="optimal")


def every_verb(model, y):
    options = {"key": KEY, "method": METHOD}
    return (
        smc.log_likelihood(model, y, **options),
        smc.filter(model, y, **options).mean[-1],
        smc.smooth(model, y, **options).mean[-1],
        smc.sample_paths(model, y, 400, **options)[:, -1].mean(),
        smc.most_likely_path(model, y, **options)[-1],
        smc.forecast(model, y, 1, **options).states.mean[0] / model.phi,
        smc.em_step(model, y, **options)[1],
        smc.simulate(model, 4, key=KEY)[1][0],
    )


def test_the_pure_verbs_work_under_jit_and_vmap_without_callbacks(precision):
    def run(phi, y):
        return every_verb(SolvedAR(phi=phi), y)

    lowered = jax.jit(jax.vmap(run)).lower(jnp.array([0.9, 0.4]), Y)
    assert "callback" not in lowered.as_text()
    results = lowered.compile()(jnp.array([0.9, 0.4]), Y)
    assert {a.dtype.name for a in results} == {precision}
    for phi, y, row in zip((0.9, 0.4), Y, np.transpose(results), strict=True):
        value, mean, _ = dense(NoisyAR(phi=phi), y)
        np.testing.assert_allclose(row[:-1], [value, *[mean[-1]] * 5, value], atol=0.3)


def test_new_values_of_the_same_shape_cause_no_new_trace():
    traces = []

    class Counted(SolvedAR):
        def observation(self, x, u):
            traces.append(1)
            return super().observation(x, u)

    def work(model, y):
        smc.log_likelihood(model, y, key=KEY, method=METHOD)
        return smc.em_step(model, y, key=KEY, method=METHOD)[0]

    fitted, count = work(Counted(), Y[0]), len(traces)
    work(fitted, Y[1].tolist())
    work(Counted(phi=0, sigma=np.float32(2)), Y[1].astype(np.float32))
    assert 0 < count == len(traces)


def test_inputs_drive_the_move_into_their_own_step():
    class Pushed(NoisyAR):
        def initial(self, u):
            return smc.dist.Normal(0.0, 1e-6)

        def transition(self, x, u):
            return smc.dist.Normal(x + u, 1e-6)

    u, options = (
        [0.0, 1.0, 0.0, 0.0],
        {"key": KEY, "method": smc.Particles(8, proposal="bootstrap")},
    )
    for states in (
        smc.simulate(Pushed(), 4, inputs=u, key=KEY)[0],
        smc.smooth(Pushed(), Y[0], inputs=u, **options).mean,
    ):
        assert states == pytest.approx(np.array([0, 1, 1, 1]), abs=1e-4)


def test_a_single_observation_is_a_series():
    posterior = smc.smooth(NoisyAR(), [2.0], key=KEY, method=smc.Particles(512))
    assert posterior.log_likelihood == pytest.approx(dense(NoisyAR(), [2.0])[0])
    assert posterior.mean[0] == pytest.approx(1) and posterior.expect_pairs(jnp.add).shape == (0,)
