"""The parameters' posterior, and rolling forecasts.

    python -m benchmarks.posterior [grids] [calibration] [race] [memory] [rolling]

`race` needs NumPyro, and PARTICLES_PYTHON as in `particles_peer`. `rolling` needs statsmodels.
"""

import os
import resource
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from scipy.stats import chisquare

import smcjax as smc
from benchmarks import batch_cases
from benchmarks.batch import CORES, afresh, clocked, processes
from benchmarks.particles_peer import Peer
from benchmarks.timing import print_machine, print_table
from tests import posterior_grids as exact

PMMH_SECONDS = 60


def grids():
    level, counts = ("obs_var", "level_var"), ("phi", "sigma")
    problems = {
        "local level": (smc.models.LocalLevel(), exact.level_series(0.3, 40), level),
        "the same, with no level noise": (
            smc.models.LocalLevel(),
            exact.level_series(0, 40, 1),
            level,
        ),
        "counts, by particles": (exact.Counts(), exact.count_series(0.5, 0.5, 60), counts),
        "the same, with phi = 0.97": (exact.Counts(), exact.count_series(0.97, 0.2, 60, 2), counts),
    }
    rows = []
    for title, (model, y, names) in problems.items():
        prior, grid = (
            (exact.level_prior, exact.level_exact)
            if names == level
            else (exact.count_prior, exact.count_exact)
        )
        found = [smc.sample_parameters(model, y, prior, key=jax.random.key(i)) for i in range(5)]
        wanted = grid(y)
        worst = np.max([exact.errors(draws, names, wanted) for draws in found], axis=0)
        rows.append([title, sum(draws.converged for draws in found), *worst])
    titles = "Worst mean, in standard deviations", "Standard deviation", "Log evidence"
    print_table(["Five keys", "Converged", *titles], rows)


def calibration():
    random, ranks, converged = np.random.default_rng(0), [], 0
    for seed in range(200):
        truth = random.exponential([2.0, 1.0])
        y = truth[0] ** 0.5 * exact.level_series(truth[1] / truth[0], 30, seed)
        options = {"key": jax.random.key(seed), "num_draws": 499}
        draws = smc.sample_parameters(smc.models.LocalLevel(), y, exact.level_prior, **options)
        ranks.append(np.sum(draws.to_pandas().to_numpy() < truth, axis=0))
        converged += draws.converged
    counts = [np.bincount(own // 50, minlength=10) for own in np.transpose(ranks)]
    rows = [
        [name, str(a), chisquare(a).pvalue]
        for name, a in zip(("obs_var", "level_var"), counts, strict=True)
    ]
    print_table([f"{converged} of 200 converged", "Ranks, in tenths", "p"], rows)


def volatility_prior(model):
    persistence = stats.beta.logpdf((model.phi + 1) / 2, 20, 1.5) - jnp.log(2)
    return persistence + stats.norm.logpdf(model.mu, 0, 5) + stats.expon.logpdf(model.sigma, 0, 0.5)


def by_importance(y):
    model, key = smc.models.StochasticVolatility(), jax.random.key(0)
    seconds, used, draws = clocked(smc.sample_parameters, model, y, volatility_prior, key=key)
    assert draws.converged, draws.status
    # Resampling adds about the variance of as many independent draws as are kept.
    worth = 1 / (1 / draws.effective_sample_size + 1 / len(draws.model.mu))
    return seconds, used / seconds, worth, draws.to_pandas().to_numpy().T


def peak_megabytes(num_draws):
    y, model = smc.datasets.load("oil").y, smc.models.StochasticVolatility()
    smc.sample_parameters(model, y, volatility_prior, key=jax.random.key(0), num_draws=num_draws)
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3)


def memory():
    print_table(["Draws", "Peak MB"], [[n, afresh(peak_megabytes, n)] for n in (250, 4000)])


def by_nuts(y):
    """A chain on each core, with the states as their standardised disturbances."""
    jax.config.update("jax_num_cpu_devices", CORES)
    import numpyro
    from numpyro import distributions, infer

    def model():
        mu = numpyro.sample("mu", distributions.Normal(0, 5))
        phi = numpyro.deterministic(
            "phi", 2 * numpyro.sample("half", distributions.Beta(20, 1.5)) - 1
        )
        sigma = numpyro.sample("sigma", distributions.Exponential(2))
        noise = numpyro.sample("noise", distributions.Normal().expand([len(y)]))
        first = noise[0] / jnp.sqrt(1 - phi**2)
        later = jax.lax.scan(lambda x, e: 2 * (phi * x + e,), first, noise[1:])[1]
        scale = jnp.exp((mu + sigma * jnp.append(first, later)) / 2)
        numpyro.sample("y", distributions.Normal(0, scale), obs=y)

    def run():
        options = {"num_warmup": 500, "num_samples": 2000, "num_chains": CORES}
        sampler = infer.MCMC(infer.NUTS(model), progress_bar=False, **options)
        sampler.run(jax.random.key(0))
        return np.array([sampler.get_samples(True)[name] for name in ("mu", "phi", "sigma")])

    seconds, used, chains = clocked(run)
    return seconds, used / seconds, least_worth(chains), chains.reshape(3, -1)


def least_worth(chains):
    from numpyro.diagnostics import effective_sample_size

    return float(np.min([effective_sample_size(np.asarray(a, float)) for a in chains]))


def pmmh_chain(y, draws, seed):
    with Peer() as peer:
        return peer("pmmh", y, draws.mean(axis=1), np.cov(draws), 400, PMMH_SECONDS, seed)


def by_pmmh(y, draws):
    """Given the posterior's mean and covariance, so with no burn-in or tuning to pay for."""
    with processes(CORES) as pool:
        found = list(pool.map(pmmh_chain, CORES * [y], CORES * [draws], range(CORES)))
    length = min(map(len, found))
    chains = np.transpose([chain[:length] for chain in found], (2, 0, 1))
    return PMMH_SECONDS, CORES, least_worth(chains), chains.reshape(3, -1)


def race():
    y = smc.datasets.load("oil").y
    y = y[~np.isnan(y)]
    ours = afresh(by_importance, y)
    found = {"smcjax": ours, "NumPyro": afresh(by_nuts, y), "particles": by_pmmh(y, ours[3])}
    rows = [
        [name, seconds, cores, worth, worth / seconds, *draws.mean(axis=1), *draws.std(axis=1)]
        for name, (seconds, cores, worth, draws) in found.items()
    ]
    titles = "Seconds", "Cores", "Effective draws", "A second", "mu", "phi", "sigma", *3 * ["Std"]
    print_table([f"{len(y)} oil returns", *titles], rows)


def our_refits(y):
    jax.config.update("jax_enable_x64", True)

    def run():
        found = smc.rolling_forecast(smc.models.ARMA(ar=[0, 0], ma=[0]), y, 4, start=297)
        return np.array([found.forecasts.mean, found.forecasts.std])

    (cold, used, _), (warm, _, found) = clocked(run), clocked(run)
    return cold, used / cold, warm, found


def their_refit(y):
    from statsmodels.tsa.arima.model import ARIMA

    with warnings.catch_warnings(action="ignore"):
        forecast = ARIMA(y, order=(2, 0, 1)).fit().get_forecast(4)
    return forecast.predicted_mean, forecast.se_mean


def rolling():
    from statsmodels.stats.diagnostic import acorr_ljungbox
    from statsmodels.stats.stattools import jarque_bera
    from statsmodels.tsa.stattools import breakvar_heteroskedasticity_test

    y = batch_cases.arma_panel(1)[0]
    cold, cores, warm, ours = afresh(our_refits, y)
    with processes(CORES, their_refit, (y,)) as pool:
        list(pool.map(time.sleep, [3] * CORES))
        parts = [y[:origin] for origin in range(297, 497)]
        seconds, _, theirs = clocked(lambda: list(pool.map(their_refit, parts, chunksize=5)))
    difference = np.max(abs(ours - np.swapaxes(theirs, 0, 1)) / ours[1])
    titles = "Ours, cold", "Cores", "Compiled", "statsmodels", "Largest difference, in std"
    print_table(["Refits", *titles], [[ours.shape[1], cold, cores, warm, seconds, difference]])

    fit = smc.fit(smc.models.AR(), y)
    z = np.asarray(fit.posterior.residuals(), float)
    wanted = [acorr_ljungbox(a, [10]).to_numpy()[0] for a in (z, z**2)]
    wanted += [jarque_bera(z)[:2], tuple(breakvar_heteroskedasticity_test(z))[:2]]
    found = fit.test_residuals().to_pandas()[["statistic", "p_value"]]
    print(
        "Residual tests, largest relative difference:", np.max(abs(found.to_numpy() / wanted - 1))
    )


if __name__ == "__main__":
    os.environ.update(JAX_ENABLE_COMPILATION_CACHE="false")
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    print_machine()
    for name in sys.argv[1:] or ["grids", "calibration", "race", "memory", "rolling"]:
        globals()[name]()
