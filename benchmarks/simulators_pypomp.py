"""The epidemics of `simulator_cases` in pypomp, with its fast samplers and a vectorised move."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from jax.scipy import special, stats
from pypomp.random import fast_binomial, fast_gamma

from benchmarks import simulator_cases as cases
from benchmarks.simulator_cases import ONSET, POPULATION, SHARES, TESTED, VISITORS

INITIAL = "susceptible", "infected"


def leaving(key, count, rate, dt):
    return fast_binomial(key, count, -jnp.expm1(-rate * dt))


def school_flu(y):
    def rinit(theta_, key, covars, t0):
        return {"S": 762.0, "I": 1.0}

    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        first, second = jax.random.split(key)
        new = leaving(first, X_["S"], theta_["beta"] * X_["I"] / 763, dt)
        recovered = leaving(second, X_["I"] + new, theta_["gamma"], dt)
        return {"S": X_["S"] - new, "I": X_["I"] + new - recovered}

    def dmeas(Y_, X_, theta_, covars, t):
        return stats.poisson.logpmf(Y_["y"], X_["I"] + 1e-10)

    parts = {"rinit": rinit, "rproc": rproc, "dmeas": dmeas}
    return {"y": y}, parts | {"statenames": ["S", "I"], "nstep": 6}


def seir(y):
    def rinit(theta_, key, covars, t0):
        half = jnp.floor(POPULATION * theta_["infected"] / 2)
        susceptible = jnp.floor((POPULATION - 2 * half) * theta_["susceptible"])
        return {"S": susceptible, "E": half, "I": half, "cases": 0.0}

    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        keys, (s, e, i) = jax.random.split(key, 5), (X_[name] for name in "SEI")
        shape = jnp.broadcast_to(dt / theta_["sigma"] ** 2, s.shape)
        season = 1 + theta_["amplitude"] * jnp.cos(2 * jnp.pi * t / 52)
        beta = theta_["beta"] * season * fast_gamma(keys[0], shape) / shape
        exposed = leaving(keys[1], s, beta * (i + VISITORS) / POPULATION, dt)
        new, recovered = leaving(keys[2], e, ONSET, dt), leaving(keys[3], i, theta_["recovery"], dt)
        waned = leaving(keys[4], POPULATION - s - e - i, theta_["waning"], dt)
        moved = s + waned - exposed, e + exposed - new, i + new - recovered, X_["cases"] + new
        return dict(zip(("S", "E", "I", "cases"), moved, strict=True))

    def dmeas(Y_, X_, theta_, covars, t):
        r, mean = theta_["concentration"], theta_["reporting"] * X_["cases"] + 1e-3
        surveyed = stats.poisson.logpmf(Y_["positive"], TESTED * X_["I"] / POPULATION + 1e-10)
        return stats.nbinom.logpmf(Y_["reported"], r, r / (r + mean)) + surveyed

    parts = {"rinit": rinit, "rproc": rproc, "dmeas": dmeas, "nstep": cases.NUM_SUBSTEPS}
    return y, parts | {"statenames": ["S", "E", "I", "cases"], "accumvars": ["cases"]}


def to_est(theta):
    return {name: (special.logit if name in SHARES else jnp.log)(a) for name, a in theta.items()}


def from_est(theta):
    return {name: (special.expit if name in SHARES else jnp.exp)(a) for name, a in theta.items()}


def parameters(model):
    names = cases.free_names(model)
    return pypomp.PompParameters({name: float(getattr(model, name)) for name in names})


@functools.cache
def pomp(name):
    case = cases.case(name)
    columns, parts = {"school_flu": school_flu, "seir": seir}[name](case.y)
    ys, scale = pd.DataFrame(columns), pypomp.ParTrans(to_est, from_est)
    ys.index = ys.index + 1.0
    return pypomp.Pomp(ys=ys, theta=parameters(case.centre), t0=0.0, par_trans=scale, **parts)


def fit(name, start, key, particles, iterations, step, cooling, averaged, relative):
    """IF2, whose last iterates are averaged.

    Args:
        step: the random walk's size at first, which each parameter has times its entry in
            `relative`, or else times 1.
        cooling: the share of it that is left at the end.
        averaged: the share of the iterations that the estimate is the mean of.
    """
    model, names = pomp(name), cases.free_names(start)
    sizes = {one: step * relative.get(one, 1.0) for one in names}
    walk = pypomp.RWSigma(sizes, [one for one in INITIAL if one in names])
    walk = walk.geometric_cooling(cooling ** (50 / iterations))
    model.mif(particles, iterations, walk, key=key, theta=parameters(start))
    last = model.results_history[-1].traces_da[0, -max(round(averaged * iterations), 1) :]
    return start.replace(**{one: np.mean(last.sel(variable=one).values) for one in names})
