"""Statistical studies that are too long for the tests. `python -m benchmarks.studies [name ...]`"""

import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax

import smcjax as smc
from benchmarks import cases
from benchmarks.timing import print_machine, print_table
from smcjax import dist
from tests import reference
from tests.examples import NoisyAR, SolvedAR, dense, noisy_ar_series

KEY = jax.random.key(0)


def coverage(count=200):
    """How often the 95% intervals hold the truth, with particles and with the exact likelihood."""
    truth, methods = cases.Counts(mu=1.0, phi=0.8, sigma=0.4), (None, smc.Grid(-5, 6, 80))
    covered = np.zeros((count, 2, 4), bool)
    for number in range(count):
        data_key, key = jax.random.split(jax.random.key(number))
        y = smc.simulate(truth, 200, key=data_key)[1]
        for column, method in enumerate(methods):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The fit of")
                fit = smc.fit(cases.Counts(), y, key=key, method=method)
            inside = abs(cases.flat(fit.model) - cases.flat(truth)) < 1.96 * cases.flat(
                fit.std_errors
            )
            covered[number, column] = fit.converged, *inside
    rows = [(name, *covered[:, i].sum(axis=0)) for i, name in enumerate(("particles", "exact"))]
    print_table((f"of {count} series", "converged", "mu", "phi", "sigma"), rows)


class Network(smc.Model):
    weights: dict
    sigma: float = smc.param(1.0, smc.positive)
    noise: float = smc.param(1.0, smc.positive)

    def initial(self, u):
        return dist.Normal()

    def transition(self, x, u):
        w = self.weights
        return dist.Normal(jnp.tanh(w["in"] * x + w["bias"]) @ w["out"], self.sigma)

    def observation(self, x, u):
        return dist.Normal(x, self.noise)


def network():
    """A transition with 16 hidden units against a linear one, on held-out data."""

    class Truth(NoisyAR):
        def transition(self, x, u):
            return dist.Normal(2 * jnp.sin(2 * x), self.sigma)

    class Linear(NoisyAR):
        offset: float = 0.0

        def transition(self, x, u):
            return dist.Normal(self.phi * x + self.offset, self.sigma)

    truth = Truth(sigma=0.4, noise=0.3)
    train, test = (smc.simulate(truth, 500, key=key)[1] for key in jax.random.split(KEY))
    draws = np.random.default_rng(0).normal(size=(3, 16))
    start = Network(weights={"in": draws[0], "bias": draws[1], "out": draws[2] / 10})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit of")
        method = smc.Particles(128, proposal="optimal")
        fitted = smc.fit(
            start, train, key=KEY, method=method, optimizer=optax.adam(0.03), max_iterations=600
        )
        linear = smc.fit(Linear(phi=0.0), train, method=smc.Kalman())
    models = {"linear": linear.model, "network": fitted.model, "true": truth}
    rows = [
        (name, f"{smc.log_likelihood(m, test, method=smc.Grid(-9, 9, 600)):.1f}")
        for name, m in models.items()
    ]
    print_table(("transition", "held-out log-likelihood"), rows)


def online(num_steps=100_000):
    """Each estimate's distance from the truth, in the standard errors of the batch estimate."""
    truth = {"phi": 0.8, "sigma": 1.0, "noise": 0.7}
    y = noisy_ar_series(num_steps, **truth)
    with jax.enable_x64(True):
        batch = smc.fit(NoisyAR(), y, method=smc.Kalman())

    def distances(model):
        return [
            float((float(getattr(model, n)) - v) / getattr(batch.std_errors, n))
            for n, v in truth.items()
        ]

    rows = [("batch, exact", *distances(batch.model), "")]
    for name, kind, optimizer in [
        ("online EM, closed form", SolvedAR, smc.EM()),
        ("online EM, autodiff", NoisyAR, smc.EM()),
        ("online default", NoisyAR, None),
    ]:
        start = time.perf_counter()
        state = smc.online_init(
            kind(phi=0.3, sigma=2.0, noise=2.0), y[0], key=KEY, optimizer=optimizer
        )
        state, _ = jax.lax.scan(
            lambda s, row: (smc.online_step(s, row), None), state, jnp.asarray(y[1:])
        )
        rows.append((name, *distances(state.model), time.perf_counter() - start))
    print_table(("", *truth, "seconds"), rows)


def convergence():
    """The error of the means and pair moments as N grows, on a linear model and on real data."""
    y = noisy_ar_series(30)
    _, mean, cov = dense(NoisyAR(), y)
    pairs = np.diag(cov, 1) + mean[1:] * mean[:-1]
    nutria, exact = (
        reference.series("nutria")["abundance"],
        reference.states("nutria_theta_logistic"),
    )
    variants = [
        {"smoother": name}
        for name in (
            "pairwise",
            "backward",
            "rejection",
            "mcmc",
            "genealogy",
            "fixed-lag",
            "hurzeler-kunsch",
        )
    ]
    variants += [
        {"auxiliary": True},
        {"marginal": True, "auxiliary": True},
        {"smoother": "conditional"},
    ]
    rows = []
    for options in variants:
        rows.append([", ".join(k if v is True else v for k, v in options.items())])
        sizes = (2, 32) if options.get("smoother") == "conditional" else (64, 1024)
        for size in sizes:
            method = smc.Particles(size, proposal="bootstrap", **options)

            def errors(key, method=method):
                posterior = smc.smooth(NoisyAR(), y, key=key, method=method)
                return jnp.array(
                    [
                        jnp.mean((posterior.mean - mean) ** 2),
                        jnp.mean((posterior.expect_pairs(jnp.multiply) - pairs) ** 2),
                    ]
                )

            rows[-1].append(
                "{:.3f}, {:.3f}".format(
                    *jax.lax.map(errors, jax.random.split(KEY, 8)).mean(axis=0) ** 0.5
                )
            )
        posterior = smc.smooth(
            smc.models.ThetaLogistic(),
            nutria,
            key=KEY,
            method=smc.Particles(sizes[1], proposal="optimal", **options),
        )
        rows[-1].append(
            float(
                np.sqrt(
                    np.mean(((posterior.mean - exact["smoothed_mean"]) / exact["smoothed_sd"]) ** 2)
                )
            )
        )
    print_table(("", "small N: means, pairs", "large N", "nutria, posterior sd"), rows)


if __name__ == "__main__":
    print_machine()
    for name in sys.argv[1:] or ["coverage", "network", "online", "convergence"]:
        globals()[name]()
