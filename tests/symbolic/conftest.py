import numpy as np
import pytest

import smcjax as smc
from smcjax import symbolic


@pytest.fixture(scope="session")
def laser():
    """The training and test parts of the laser task."""
    symbols = symbolic.quantize(np.diff(smc.datasets.load("santafe_laser").y), [-58, 0, 58])
    return symbols[:8000], symbols[8000:10000]
