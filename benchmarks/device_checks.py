"""The engines against independent answers. Each check yields rows of (what, error, limit)."""

import jax
import numpy as np

import smcjax as smc
from benchmarks import batch_cases as cases
from benchmarks import device_references as references
from smcjax import dist

LONG = 5000  # steps, at which an accelerator's passes are parallel in time


class Linear(smc.Model):
    """With plain products, as a user writes them. TensorFloat-32 would keep three digits."""

    matrix: np.ndarray
    loading: np.ndarray

    def initial(self, u):
        return dist.Normal(np.zeros(len(self.matrix)), 1.0)

    def transition(self, x, u):
        return dist.Normal(self.matrix @ x, 1.0)

    def observation(self, x, u):
        return dist.Normal(self.loading @ x, 1.0)


def linear_case(size, channels, length):
    """The two matrices, and a series from them with a few gaps."""
    random = np.random.default_rng(0)
    matrix = 0.9 * np.linalg.qr(random.normal(size=(size, size)))[0]
    loading = np.linalg.qr(random.normal(size=(size, channels)))[0].T
    x, y = random.normal(size=size), random.normal(size=(length, channels))
    for row in y:
        row += loading @ x
        x = matrix @ x + random.normal(size=size)
    y[17::50] = np.nan
    return y, matrix, loading


def hmm_of(initial, transition, *normal):
    emissions = dist.Normal(*normal)
    return smc.HMM(initial_probs=initial, transition_probs=transition, emissions=emissions)


def rounding():
    """About 200 units in float32, which is a twentieth of TensorFloat-32's one."""
    return 1e-9 if jax.enable_x64.value else 2.5e-5


def largest(found, wanted):
    return np.max(np.abs(np.asarray(found, float) - wanted))


def kalman():
    for size, channels, length in (2, 1, LONG), (32, 8, 100):
        y, matrix, loading = linear_case(size, channels, length)
        total, _, (mean, std) = references.kalman(y, matrix, loading)
        found = smc.smooth(Linear(matrix=matrix, loading=loading), y, method=smc.Kalman())
        name = f"Kalman, {size} states, T = {length:,}"
        yield f"{name}: likelihood, relative", largest(found.log_likelihood / total, 1), rounding()
        yield f"{name}: states", largest([found.mean, found.std], [mean, std]), rounding()


def hmm():
    for length in 200, LONG:
        y = cases.hmm_panel(1, length)[0]
        arrays = cases.hmm_start(y)
        y[17::50] = np.nan
        total, probs = references.hmm(y, *arrays)
        found, name = smc.smooth(hmm_of(*arrays), y), f"HMM, T = {length:,}"
        yield f"{name}: likelihood, relative", largest(found.log_likelihood / total, 1), rounding()
        yield f"{name}: probabilities", largest(found.probs, probs), rounding()


def particles():
    """The limits, like the twisted filter's, are about three times the worst of 20 keys."""
    y, matrix, loading = linear_case(1, 1, 100)
    total, *both = references.kalman(y, matrix, loading)
    model, method = (
        Linear(matrix=matrix, loading=loading),
        smc.Particles(2048, proposal="bootstrap"),
    )
    for verb, (mean, std) in zip((smc.filter, smc.smooth), both, strict=True):
        found = verb(model, y, key=jax.random.key(0), method=method)
        error = np.sqrt(np.mean(((np.asarray(found.mean) - mean) / std) ** 2))
        yield f"particle {verb.__name__}: means, in standard deviations", error, 0.1
    yield "bootstrap filter: likelihood, nats", largest(found.log_likelihood, total), 1.5


def volatility():
    (y,), (truth,) = cases.volatility_panel(1)
    y, (mu, phi, sigma) = y[:200], truth
    model = smc.models.StochasticVolatility(mu=mu, phi=phi, sigma=sigma)
    found = smc.log_likelihood(model, y, method=smc.LaplaceApproximation())
    error = largest(found / references.volatility_laplace(y, *truth), 1)
    yield "Laplace: likelihood, relative", error, rounding()
    found = smc.log_likelihood(model, y, key=jax.random.key(0))
    error = largest(found, cases.volatility_log_likelihood(y, *truth))
    yield "twisted filter: likelihood, nats", error, 0.05


def fits():
    """A fit that does not converge, or whose likelihood is not SciPy's maximum, fails."""

    def error(fit, y):
        values = [
            np.asarray(getattr(fit.model, a), float) for a in ("mean", "ar", "ma", "noise_var")
        ]
        values[0], values[3] = values[0].item(), values[3].item()
        wanted = [references.arma(y, *values), references.arma_maximum(y, *values)]
        return largest(fit.log_likelihood, wanted) if fit.converged else np.nan

    panel, model = cases.arma_panel(4, 200), smc.models.ARMA(ar=[0.0], ma=[0.0])
    yield "ARMA fit: maximum, nats", error(smc.fit(model, panel[0], progress=False), panel[0]), 0.01
    batch = smc.fit_batch(model, smc.Panel(panel), progress=False)
    errors = [error(batch[number], y) for number, y in enumerate(panel)]
    yield "ARMA batch: maxima, nats", np.max(errors), 0.01


CHECKS = kalman, hmm, particles, volatility, fits
