import numpy as np
import pytest

import smcjax as smc
from tests.examples import NoisyAR


def test_a_kink_that_the_grid_cannot_resolve_is_reported():
    class Kinked(NoisyAR):
        def transition(self, x, u):
            return smc.dist.Laplace(x, 0.3)

    with pytest.warns(UserWarning, match="too coarse for the transition's shape"):
        smc.log_likelihood(Kinked(), np.zeros(20), method=smc.Grid(-7, 7, 50))


def test_a_stream_that_leaves_the_grid_is_reported():
    state = smc.filter_init(NoisyAR(), 10.0, method=smc.Grid(-4, 4, 50))
    with pytest.warns(UserWarning, match="grid's edge"):
        assert state.mean < 4
