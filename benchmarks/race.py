"""Seconds to come within 0.1 nats of the exact maximum. `python -m benchmarks.race [case ...]`

Needs SMCJAX_DATA. All start from (0, 0.5, 1), each in a fresh process. `smcjax` runs until its own
verdict, standard errors included. The peers are told when they have arrived: pypomp's settings are
the fastest of those tried with `python -m benchmarks.race tune` that arrive with most keys, and
EM is timed to its first iterate within 0.1 nats.
"""

import itertools
import json
import subprocess
import sys
import time

import jax
import numpy as np

import smcjax as smc
from benchmarks import cases
from benchmarks.particles_peer import Peer
from benchmarks.timing import print_machine, print_table
from tests.reference import shortfall

START = 0.0, 0.5, 1.0
# Particles, iterated-filtering passes and their step; particles, Adam steps and their rate.
PYPOMP = {
    "sv_pound_dollar": (200, 20, 0.02, 400, 40, 0.1),
    "sv_gbp_usd_1997": (200, 20, 0.02, 400, 40, 0.1),
}
EM_PARTICLES, EM_SECONDS = 200, 60


def with_smcjax(name, seed, method=None):
    fit = smc.fit(cases.Volatility(), cases.case(name).y, key=jax.random.key(seed), method=method)
    return cases.flat(fit.model)


def with_laplace(name, seed):
    return with_smcjax(name, seed, smc.LaplaceApproximation())


def with_pypomp(name, seed, settings=None, models={}):  # noqa: B006 - reuse keeps its compilations
    import pypomp

    from benchmarks import jax_peers

    size, passes, walk, gradient_size, steps, rate = settings or PYPOMP[name]
    if name not in models:
        models[name] = jax_peers.pomp(cases.case(name).y, *START)
    model, names = models[name], ("mu", "phi", "sigma")
    first, second = jax.random.split(jax.random.key(seed))
    walks = pypomp.RWSigma(dict.fromkeys(names, walk)).geometric_cooling(0.2)
    model.mif(
        size,
        passes,
        walks,
        key=first,
        theta=pypomp.PompParameters(dict(zip(names, START, strict=True))),
    )
    rates = pypomp.LearningRate(dict.fromkeys(names, rate)).cosine_decay(0.05, steps)
    model.train(gradient_size, steps, rates, key=second, alpha=0.97)
    return np.array([float(model.traces()[n].iloc[-1]) for n in names])


def timed(contender, name, seed, *settings):
    start = time.perf_counter()
    theta = globals()[f"with_{contender}"](name, seed, *settings)
    seconds = time.perf_counter() - start
    try:
        return seconds, shortfall(name, theta)
    except ValueError:
        return seconds, np.inf


def tune(name, *grid):
    for settings in itertools.product(*map(json.loads, grid)):
        seconds, short = np.transpose([timed("pypomp", name, seed, settings) for seed in range(4)])
        print(settings, f"{np.median(seconds[1:]):.1f} s", short.round(2), flush=True)


def race(name):
    rows = []
    for contender in ("smcjax", "laplace", "pypomp"):
        command = [sys.executable, "-m", "benchmarks.race", "run", contender, name]
        seconds, short = np.transpose(json.loads(subprocess.check_output(command).splitlines()[-1]))
        rows.append(
            (
                contender,
                seconds[0],
                float(np.median(seconds[1:])),
                f"{np.sum(short < 0.1)} of {len(short)}",
                float(np.median(short)),
            )
        )
    with Peer() as peer:
        trace = peer("em", cases.case(name).y, START, EM_PARTICLES, EM_SECONDS, 0)[::5]
    short = np.array([shortfall(name, row[1:]) for row in trace])
    reached = trace[np.argmax(short < 0.1)][0] if short.min() < 0.1 else f"over {EM_SECONDS}"
    rows.append(
        ("EM on particles", reached, reached, f"{int(short.min() < 0.1)} of 1", float(short.min()))
    )
    print_table((name, "cold, s", "warm, s", "within 0.1", "median shortfall"), rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["run"]:
        cases.case(sys.argv[3])
        print(json.dumps([timed(*sys.argv[2:], seed) for seed in range(5)]))
    elif sys.argv[1:2] == ["tune"]:
        tune(*sys.argv[2:])
    else:
        print_machine()
        for name in sys.argv[1:] or PYPOMP:
            race(name)
