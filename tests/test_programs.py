"""Caps on what a first call compiles. Each loop over time is a copy of a pass."""

import jax
import numpy as np
import pytest
from jax.extend import core

import smcjax as smc
from smcjax.core import program
from smcjax.core.padding import bucket
from smcjax.learn.state import compile_steps

KEY, Y = jax.random.key(0), smc.datasets.load("oil").y[:300]
VOLATILITY = smc.models.StochasticVolatility()


def loops(jaxpr):
    """The scans over the steps, and the loops of unknown length, which may be."""
    total = 0
    for eqn in jaxpr.eqns:
        is_long = eqn.primitive.name == "scan" and 0 <= bucket(len(Y)) - eqn.params["length"] <= 1
        total += is_long or eqn.primitive.name == "while"
        total += sum(map(loops, core.jaxprs_in_params(eqn.params)))
    return total


@pytest.fixture
def counts(monkeypatch):
    """The loops of each program that the host asks for, by name. None is compiled."""
    found = {}

    def ahead(self, arrays):
        traced = self._jitted.trace(*map(program._shape, arrays))
        found[self] = traced.fun_name, loops(traced.jaxpr.jaxpr)
        return jax.tree.map(program._shape, traced.out_info)

    program.clear_programs()
    monkeypatch.setattr(program._Program, "_ahead", ahead)
    yield found.values
    program.clear_programs()


@pytest.mark.parametrize(
    ("model", "method", "most_in_derivatives", "most_in_all"),
    [
        (VOLATILITY, None, 2, 10),
        (VOLATILITY, smc.LaplaceApproximation(), 2, 6),
        (smc.models.LocalLevel(), None, 1, 2),
        (smc.models.ARMA(ar=[0.0, 0.0]), None, 2, 3),
        (smc.HMM.from_data(Y, 3), None, 2, 4),
    ],
    ids=["particles", "Laplace", "local level", "ARMA", "HMM"],
)
def test_a_fits_programs_have_few_loops(model, method, most_in_derivatives, most_in_all, counts):
    (_, state), *_ = smc.learn.fit.starts_of(
        smc.inference.prepare(model, Y, None, KEY, method), None, (), None
    )
    compile_steps(state)
    assert 0 < dict(counts())["_derivatives"] <= most_in_derivatives, list(counts())
    assert sum(count for _, count in counts()) <= most_in_all, list(counts())


@pytest.mark.parametrize(("verb", "most"), [("estimate", 5), ("smooth", 6)])
def test_a_particle_verbs_programs_have_few_loops(verb, most, counts):
    method, *arguments = smc.inference.prepare(VOLATILITY, Y, None, KEY, None).padded()
    program.compile_ahead(getattr(method, verb), *arguments)
    assert 0 < sum(count for _, count in counts()) <= most, list(counts())


def test_bad_input_raises_before_anything_compiles(compiled):
    class Fresh(smc.models.StochasticVolatility):
        pass

    for y, options in [
        (np.append(Y, np.inf), {}),
        (Y, {"inputs": Y[1:]}),
        (Y, {"fixed": "sigm"}),
        (Y, {"method": smc.Kalman()}),
        (Y, {"max_iterations": 0}),
        (Y, {"optimizer": "adam"}),
        (Y, {"fixed": ("mu", "phi", "sigma")}),
    ]:
        with pytest.raises((ValueError, TypeError)):
            smc.fit([Fresh(), Fresh()], y, key=KEY, **options)
        assert compiled == [], options
