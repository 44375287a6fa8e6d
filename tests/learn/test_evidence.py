import jax.numpy as jnp
import numpy as np
import pytest

from smcjax.learn.evidence import Evidence, Run


def test_variance_that_coalesced_draws_hide_is_taken_from_between_the_runs():
    scores = np.random.default_rng(0).normal(size=(32, 1))
    within = jnp.full((32, 1, 1), 5.0)
    runs = Run(
        jnp.zeros((32, 1)), jnp.asarray(scores), within, 0 * within, jnp.ones(32), jnp.zeros(32)
    )
    assert Evidence(runs, jnp.asarray(32)).information[0, 0] == pytest.approx(
        5 - scores.var(ddof=1)
    )
