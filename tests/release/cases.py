"""The calls that wrote the files of the release. A checkpoint resumes only for the same call."""

from pathlib import Path

import jax
import numpy as np

import smcjax as smc
from smcjax import models

FOLDER = Path(__file__).with_name("36cd5a3")
NILE = np.asarray(smc.datasets.load("nile").y)
OIL = np.asarray(smc.datasets.load("oil").y)
COMMAND = ["fit", "local-level", "--dataset", "nile", "--output"]


def model():
    return models.ARMA(mean=900.0, ar=[0.8], ma=[-0.4], noise_var=2e4)


def exact_fit():
    return smc.fit(models.LocalLevel(), NILE, max_iterations=2)


def particle_fit():
    return smc.fit(models.StochasticVolatility(), OIL[-150:], key=jax.random.key(1))


def exact_batch(checkpoint):
    panel = smc.Panel([NILE[:50], NILE[20:70]])
    return smc.fit_batch(models.LocalLevel(), panel, checkpoint=checkpoint)


def particle_batch(checkpoint):
    panel, key = smc.Panel([OIL[-150:], OIL[-190:-40]]), jax.random.key(2)
    return smc.fit_batch(models.StochasticVolatility(), panel, key=key, checkpoint=checkpoint)


def joint_batch(checkpoint):
    panel = smc.Panel([NILE[:50], NILE[50:]])
    return smc.fit_batch(models.AR(), panel, shared="ar", checkpoint=checkpoint)


def hmm_batch(checkpoint):
    panel = smc.Panel([NILE[:60], NILE[10:70]])
    return smc.fit_batch(lambda y: smc.HMM.from_data(y, 2), panel, checkpoint=checkpoint)


def numbers(fit):
    """What is recorded of a fit."""
    return {
        "names": list(fit.parameter_names),
        "estimates": fit.to_pandas()["estimate"].tolist(),
        "std_errors": np.sqrt(np.diag(fit.covariance)).tolist(),
        "log_likelihood": float(fit.log_likelihood),
        "log_likelihood_error": float(fit.log_likelihood_error),
        "num_iterations": int(fit.num_iterations),
        "converged": bool(fit.converged),
        "status": str(fit.status),
    }
