"""A Poisson linear system, and a vector volatility. `python -m benchmarks.many_parameters`

Each figure is of a first call, in a new process. Set `JAX_ENABLE_X64=1` for float64.
"""

import json
import resource
import subprocess
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import optimize

import smcjax as smc
from benchmarks.timing import print_machine, print_table
from smcjax import dist

STATES, CHANNELS, KEY = 3, 30, jax.random.key(0)
MODEL = smc.models.PoissonLDS(num_channels=CHANNELS, num_factors=STATES)


def counts(trials=20, steps=100):
    random, (cos, sin) = np.random.default_rng(0), (np.cos(0.2), np.sin(0.2))
    matrix = 0.92 * np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 0.95]])
    loadings, offset = 0.4 * random.normal(size=(CHANNELS, STATES)), random.normal(0, 0.5, CHANNELS)
    x = [random.normal(size=(trials, STATES))]
    for _ in range(steps - 1):
        x.append(x[-1] @ matrix.T + 0.4 * random.normal(size=(trials, STATES)))
    return random.poisson(np.exp(np.stack(x, axis=1) @ loadings.T + offset))


def fitted(model, y, **options):
    fit = smc.fit(model, y, key=KEY, **options)
    return fit.log_likelihood, fit.num_iterations, fit.status.partition(":")[0]


def by_scipy():
    """On the same likelihood, from the same start."""
    y = counts()
    panel, (free, rebuild) = smc.Panel(y), smc.unconstrain(MODEL._pooled_starts(y, None, ())[0])
    loss = jax.jit(jax.value_and_grad(lambda free: -smc.log_likelihood(rebuild(free), panel)))

    def finite(free):
        value, slope = (np.asarray(a, float) for a in loss(free))
        return (value, slope) if np.isfinite(value) else (2 * float(loss(start)[0]), 0 * free)

    start = np.asarray(free, float)
    found = optimize.minimize(finite, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-12})
    return -found.fun, found.nit, "no verdict or errors"


class Volatilities(smc.Model):
    mu: jax.Array
    phi: jax.Array = smc.param(constraint=smc.interval(-1, 1))
    sigma: jax.Array = smc.param(constraint=smc.positive)

    def initial(self, u):
        return dist.Normal(self.mu, self.sigma / jnp.sqrt(1 - self.phi**2))

    def transition(self, x, u):
        return dist.Normal(self.mu + self.phi * (x - self.mu), self.sigma)

    def observation(self, x, u):
        return dist.Normal(0.0, jnp.exp(x / 2))


def volatility(*shape):
    y = smc.models.StochasticVolatility(mu=0.5, phi=0.95, sigma=0.25)
    y = np.stack([smc.simulate(y, 1000, key=jax.random.key(i))[1] for i in range(2)], axis=1)
    model = Volatilities(mu=np.zeros(shape), phi=np.full(shape, 0.5), sigma=np.ones(shape))
    return lambda: fitted(model, y if shape else y[:, 0])


def system(*sizes, **options):
    return lambda: fitted(MODEL, smc.Panel(counts(*sizes)), **options)


CASES = {
    "Poisson system": system,
    "by optax.lbfgs": lambda: system(optimizer=optax.lbfgs()),
    "by SciPy's L-BFGS-B": lambda: by_scipy,
    "with 80 trials": lambda: system(80, 100),
    "with 320 trials": lambda: system(320, 100),
    "with 400 steps": lambda: system(20, 400),
    "with 1,600 steps": lambda: system(20, 1600),
    "by particles": lambda: system(method=smc.Particles()),
    "one volatility": volatility,
    "two volatilities": lambda: volatility(2),
}


def measure(name):
    work, start = CASES[name](), time.perf_counter()
    value, iterations, status = work()
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return name, seconds, f"{value:.2f}", iterations, status, peak // 1024


def in_new_process(name):
    command = [sys.executable, "-m", "benchmarks.many_parameters", "--only", name]
    return json.loads(subprocess.check_output(command).splitlines()[-1])


if __name__ == "__main__":
    if sys.argv[1:2] == ["--only"]:
        warnings.simplefilter("ignore")
        print(json.dumps(measure(sys.argv[2])))
    else:
        print_machine()
        header = "fit", "seconds", "log-likelihood", "iterations", "status", "peak MB"
        print_table(header, map(in_new_process, CASES))
