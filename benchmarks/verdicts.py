"""Is every `converged` and `boundary` a local maximum? `python -m benchmarks.verdicts [case ...]`

Each case is fitted in both precisions, from poor starts, to whole and to sparse series. From each
estimate, SciPy's L-BFGS-B and then Nelder-Mead climb an exact likelihood of their own, in natural
units. A verdict is false if they gain more than 0.05 nats.
"""

import argparse
import collections
import itertools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from scipy import linalg, optimize, signal, special

import smcjax as smc
from benchmarks.cases import Counts, LatentAR
from benchmarks.timing import print_machine, print_table
from smcjax import dist

STEPS, MOST_GAIN = 100, 0.05
REAL, POSITIVE, CORRELATION, SHARE = (-np.inf, np.inf), (0, np.inf), (-1 + 1e-9, 1 - 1e-9), (0, 1)
LAGS = abs(np.subtract.outer(*2 * [np.arange(STEPS)]))
SEEN = {
    "all": lambda random: np.ones(STEPS, bool),
    "a third": lambda random: random.random(STEPS) < 1 / 3,
    "every fifth": lambda random: np.arange(STEPS) % 5 == 0,
}


class Family(NamedTuple):
    """`values` are a model's parameters as a vector, within `bounds`, for `exact(values, y)`."""

    simulate: Callable[[np.random.Generator], np.ndarray]
    starts: Callable[[np.ndarray], list[Any]]
    values: Callable[[Any], list[Any]]
    bounds: list[tuple[float, float]]
    exact: Callable[[np.ndarray, np.ndarray], float]


class NoisyAR(LatentAR):
    tau: float = smc.param(1.0, smc.positive)

    def observation(self, x, u):
        return dist.Normal(x, self.tau)


def latent(random):
    phi, spread = random.choice([-0.6, 0.3, 0.9]), random.choice([0.2, 1.0])
    noise = spread * np.sqrt(1 - phi**2) * random.normal(size=3 * STEPS)
    return signal.lfilter([1], [1, -phi], noise)[-STEPS:]


def dense(y, cov, columns=None):
    """A Gaussian log-density, up to a constant. Any regression on `columns` is diffuse."""
    seen = ~np.isnan(y)
    root = linalg.cholesky(cov[seen][:, seen], lower=True)
    white, log_scale = linalg.solve_triangular(root, y[seen], lower=True), np.log(root.diagonal())
    if columns is not None:
        q, r = np.linalg.qr(linalg.solve_triangular(root, columns[seen], lower=True))
        white, log_scale = white - q @ (q.T @ white), [*log_scale, *np.log(abs(r.diagonal()))]
    return -white @ white / 2 - np.sum(log_scale)


def forward(probs, moves, log_densities):
    peaks, total = np.nan_to_num(log_densities.max(axis=1, keepdims=True)), 0.0
    for densities in np.nan_to_num(np.exp(log_densities - peaks), nan=1):
        mass = probs @ densities
        probs, total = probs * densities / mass @ moves, total + np.log(mass)
    return total + peaks.sum()


def stationary_variance(model):
    return float(model.sigma) ** 2 / (1 - float(model.phi) ** 2)


def exact_noisy_ar(values, y):
    mu, phi, variance, noise = values
    return dense(y - mu, variance * phi**LAGS + noise * np.eye(STEPS))


def exact_arma(values, y):
    mean, a, b, variance = values
    lagged = (1 + a * b) * (a + b) * a ** np.maximum(LAGS - 1, 0)
    return dense(y - mean, variance / (1 - a**2) * np.where(LAGS, lagged, 1 + 2 * a * b + b**2))


def exact_trend(values, y):
    t = np.arange(STEPS)
    level, slope = t[:, None] > t, np.maximum(t[:, None] - 1 - t, 0)
    parts = np.eye(STEPS), 1.0 * level @ level.T, slope @ slope.T
    return dense(y, np.tensordot(values, parts, 1), np.column_stack([t**0, t]))


def exact_counts(values, y):
    mu, phi, variance = values
    z = np.linspace(-6, 6, 121)
    moves = special.softmax(-((z - phi * z[:, None]) ** 2) / (2 - 2 * phi**2), axis=1)
    x = mu + np.sqrt(variance) * z
    return forward(special.softmax(-(z**2) / 2), moves, y[:, None] * x - np.exp(x))


def exact_hmm(values, y):
    first, leaves, returns, *rates = values
    moves = np.array([[1 - leaves, leaves], [returns, 1 - returns]])
    return forward(np.array([1 - first, first]), moves, special.xlogy(y[:, None], rates) - rates)


def regimes(random):
    rates = np.array([2.0, random.choice([3.0, 6.0])])
    return random.poisson(rates[np.cumsum(random.random(STEPS) < 0.08) % 2])


def hmm(first, leaves, returns, rates):
    moves = [[1 - leaves, leaves], [returns, 1 - returns]]
    emissions = dist.Poisson(np.array(rates))
    return smc.HMM(initial_probs=[1 - first, first], transition_probs=moves, emissions=emissions)


POOR = [{"sigma": 1e-4}, {"phi": -0.9, "sigma": 0.01}, {"phi": 0.9999}, {"phi": 1e-4, "mu": 3.0}]
NOISY_AR = Family(
    lambda random: latent(random) + random.normal(size=STEPS),
    lambda y: [NoisyAR(**start) for start in [*POOR, {"tau": 1e-3}, {"sigma": 1e3, "tau": 1e3}]],
    lambda m: [m.mu, m.phi, stationary_variance(m), m.tau**2],
    [REAL, CORRELATION, POSITIVE, POSITIVE],
    exact_noisy_ar,
)
COUNTS = Family(
    lambda random: random.poisson(np.exp(1 + latent(random))),
    lambda y: [Counts(**start) for start in POOR],
    lambda m: [m.mu, m.phi, stationary_variance(m)],
    [REAL, CORRELATION, POSITIVE],
    exact_counts,
)
ARMA = Family(
    NOISY_AR.simulate,
    lambda y: [smc.models.ARMA(ar=[0.0], ma=[0.0])],
    lambda m: [m.mean, *m.ar, *m.ma, m.noise_var],
    [REAL, CORRELATION, CORRELATION, POSITIVE],
    exact_arma,
)
VARIANCES = "obs_var", "level_var", "slope_var"


class Trend(smc.models.LocalLinearTrend):
    def starting_points(self, y, inputs):
        return [self]


TREND = Family(
    lambda random: latent(random).cumsum() / 3 + random.normal(size=STEPS),
    lambda y: [
        Trend(**dict(zip(VARIANCES, start, strict=True)))
        for start in [(1e-10, 1, 1), (1, 1e-10, 1e-14), (1e-6, 1e-6, 1e3)]
    ],
    lambda m: [getattr(m, name) for name in VARIANCES],
    3 * [POSITIVE],
    exact_trend,
)
HMM = Family(
    regimes,
    lambda y: [
        hmm(1e-12, 1e-12, 0.1, [1.0, 5.0]),
        hmm(0.5, 0.5, 0.5, [3.0, 3.0]),
        hmm(0.5, 0.999, 1e-9, [1e-6, 50.0]),
    ],
    lambda m: [m.initial_probs[1], *np.fliplr(m.transition_probs).diagonal(), *m.emissions.rate],
    3 * [SHARE] + 2 * [POSITIVE],
    exact_hmm,
)
CASES = {
    "kalman": (NOISY_AR, {"method": smc.Kalman()}),
    "laplace": (NOISY_AR, {"method": smc.LaplaceApproximation()}),
    "particles": (NOISY_AR, {"method": smc.Particles()}),
    "l-bfgs": (
        NOISY_AR,
        {"method": smc.Kalman(), "optimizer": optax.lbfgs(), "max_iterations": 200},
    ),
    "particle-counts": (COUNTS, {}),
    "grid-counts": (COUNTS, {"method": smc.Grid(-4, 6, 128)}),
    "arma": (ARMA, {}),
    "trend": (TREND, {}),
    "hmm": (HMM, {}),
    "hmm-newton": (HMM, {"optimizer": smc.Newton()}),
}


def gain(family, model, y):
    """What the better optimiser adds to the log-likelihood of this estimate."""

    def loss(values):
        try:
            return np.nan_to_num(-family.exact(values, y), nan=1e30, posinf=1e30)
        except (linalg.LinAlgError, ValueError):
            return 1e30

    estimate = best = np.array(family.values(model), float)
    for method in "L-BFGS-B", "Nelder-Mead":
        start = np.clip(best, *np.transpose(family.bounds))
        found = optimize.minimize(loss, start, method=method, bounds=family.bounds)
        best = min(best, found.x, key=loss)
    return loss(estimate) - loss(best)


def study(name, precision, seeds, verbose):
    family, options = CASES[name]
    labels, gains, unexplained = collections.Counter(), [0.0], 0
    for seed, (number, seen) in itertools.product(seeds, enumerate(SEEN.values())):
        random = np.random.default_rng([seed, number])
        y = np.where(seen(random), family.simulate(random), np.nan)
        for place, start in enumerate(family.starts(y)):
            fit = smc.fit(start, y, key=jax.random.key(seed), progress=False, **options)
            labels[fit.status.partition(":")[0]] += 1
            if fit.converged:
                gains.append(gain(family, fit.model, y))
                unexplained += fit.status == "converged" and np.isnan(fit.covariance).any()
            if verbose and (not fit.converged or gains[-1] > MOST_GAIN / 5):
                found = f"{gains[-1]:.3f}" if fit.converged else "-"
                values = np.array(family.values(fit.model))
                print(
                    seed,
                    number,
                    place,
                    found,
                    len(fit.history),
                    values,
                    fit.status[:60],
                    flush=True,
                )
    maxima = [labels.pop(label, 0) for label in ("converged", "boundary")]
    others = ", ".join(f"{count} {label}" for label, count in labels.most_common())
    false = sum(found > MOST_GAIN for found in gains)
    return (
        name,
        precision,
        sum(maxima) + labels.total(),
        *maxima,
        others,
        false,
        float(max(gains)),
        unexplained,
    )


def in_precision(name, precision, *arguments):
    with jax.enable_x64(precision == "float64"), np.errstate(all="ignore"):
        return study(name, precision, *arguments)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", default=CASES)
    parser.add_argument("--seeds", type=int, nargs="*", default=[20, 21])
    parser.add_argument("--precision", nargs="*", default=["float32", "float64"])
    parser.add_argument("--verbose", action="store_true")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "The fit of")
    print_machine()
    header = "case", "precision", "fits", "converged", "boundary", "other statuses", "false"
    print_table(
        (*header, "largest gain", "errors withheld without a reason"),
        (
            in_precision(name, precision, options.seeds, options.verbose)
            for name, precision in itertools.product(options.names, options.precision)
        ),
    )
