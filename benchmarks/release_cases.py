"""One timing for `benchmarks.release`, through public names alone, as a line of JSON."""

import json
import resource
import statistics
import sys
import time
import warnings

import jax
import numpy as np
from scipy.signal import lfilter

import smcjax as smc

KEY = jax.random.key(0)
OIL, NILE, EARTHQUAKES = (smc.datasets.load(name).y for name in ("oil", "nile", "earthquakes"))
Volatility = smc.models.StochasticVolatility
FITTED = {"mu": 1.5, "phi": 0.97, "sigma": 0.15}


def arma(*shape):
    return lfilter([1, 0.4], [1, -0.5, 0.2], np.random.default_rng(0).normal(size=shape))


def regimes(*shape):
    random = np.random.default_rng(0)
    return 3.0 * (np.cumsum(random.random(shape) < 0.1, axis=-1) % 3) + random.normal(size=shape)


def fit_hmm(y):
    return smc.fit(smc.HMM.from_data(y, 3), y)


def fit_arma(y):
    return smc.fit(smc.models.ARMA(ar=[0.0, 0.0], ma=[0.0]), y)


def particle_filter(key):
    return smc.filter(Volatility(**FITTED), OIL, key=key).mean


jitted_filter = jax.jit(particle_filter)
ARMA, REGIMES, LONG, MANY = arma(500), regimes(500), arma(100_000), arma(200, 200)
CASES = {
    "volatility": lambda: smc.fit(Volatility(), OIL, key=KEY),
    "local-level": lambda: smc.fit(smc.models.LocalLevel(), NILE),
    "arma": lambda: fit_arma(ARMA),
    "hmm": lambda: fit_hmm(REGIMES),
    "laplace": lambda: smc.fit(Volatility(), OIL, method=smc.LaplaceApproximation()),
    "particle-likelihood": lambda: smc.log_likelihood(Volatility(**FITTED), OIL, key=KEY),
    "particle-smooth": lambda: smc.smooth(Volatility(**FITTED), OIL, key=KEY).mean,
    # These watch the warm time. No length is padded by more than 257 and 363 are.
    "volatility-257": lambda: smc.fit(Volatility(), OIL[:257], key=KEY),
    "arma-363": lambda: fit_arma(ARMA[:363]),
    "hmm-363": lambda: fit_hmm(REGIMES[:363]),
    "count-fit": lambda: smc.fit(smc.models.PoissonAR(), EARTHQUAKES, key=KEY),
    # With key 0, as with about one in nine, an outlier collapses the filter, which is then mended.
    "particle-filter": lambda: particle_filter(jax.random.key(1)),
    "mended-filter": lambda: particle_filter(KEY),
    "jitted-filter": lambda: jitted_filter(jax.random.key(1)),
    "kalman-likelihood": lambda: smc.log_likelihood(smc.models.LocalLevel(), NILE),
    "kalman-smooth-long": lambda: smc.smooth(smc.models.ARMA(ar=[0.5], ma=[0.4]), LONG).mean,
    "arma-batch": lambda: smc.fit_batch(smc.models.ARMA(ar=[0.0, 0.0]), smc.Panel(MANY)),
}


def seconds(work):
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    elapsed = time.perf_counter() - start
    assert np.mean(getattr(result, "converged", True)) > 0.9
    return elapsed


def cold_and_warm(work):
    cold, laps = seconds(work), []
    while len(laps) < 3 or sum(laps) < 1:
        laps.append(seconds(work))
    return {"cold": cold, "warm": statistics.median(laps)}


def megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def every_length(first, last):
    events, compiling, memory, start = [], [], [], time.perf_counter()
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    for length in range(first, last + 1):
        events.clear()
        # With its number of particles given, a fit compiles only for its length.
        smc.fit(Volatility(), OIL[-length:], key=KEY, method=smc.Particles(256))
        memory.append(megabytes())
        if any("backend_compile" in name for name in events):
            compiling.append(length - first)
    return {
        "compiling": len(compiling),
        "seconds": time.perf_counter() - start,
        "since": memory[-1] - memory[compiling[-1]],
        "all": memory[-1] - memory[0],
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name, *ends = sys.argv[1:]
    print(json.dumps(every_length(*map(int, ends)) if ends else cold_and_warm(CASES[name])))
