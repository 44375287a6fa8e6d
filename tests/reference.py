"""Real series and exact answers that are not bundled, from the folder `SMCJAX_DATA` names."""

import functools
import importlib.util
import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest


def folder():
    if not os.environ.get("SMCJAX_DATA"):
        pytest.skip("needs the reference data: set SMCJAX_DATA to its folder")
    return Path(os.environ["SMCJAX_DATA"])


def series(name):
    return np.genfromtxt(folder() / "series" / f"{name}.csv", delimiter=",", names=True)


def states(name):
    return np.genfromtxt(folder() / "states" / f"{name}.csv", delimiter=",", names=True)


def case(name):
    return json.loads((folder() / "reference.json").read_text())["cases"][name]


@functools.cache
def quadrature():
    spec = importlib.util.spec_from_file_location("quadrature", folder() / "quadrature.py")
    sys.modules["quadrature"] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def shortfall(name, parameters):
    """Nats below the exact maximum, for parameters in the order of the case's `params`."""
    exact = quadrature().cases()[name]
    reached = quadrature().log_likelihood(exact.build(np.asarray(parameters, float)), exact.grid)
    return case(name)["loglik"] - reached
