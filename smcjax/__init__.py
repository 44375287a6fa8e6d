"""Learn state-space models from time series, in JAX."""

from smcjax import datasets, dist, models
from smcjax.core.chart import unconstrain
from smcjax.core.constraints import covariance, interval, positive, simplex
from smcjax.core.model import Model
from smcjax.core.record import param, static
from smcjax.core.series import Panel
from smcjax.discrete.forward_backward import ForwardBackward
from smcjax.discrete.grid import Grid
from smcjax.discrete.hmm import HMM
from smcjax.inference import (
    filter,
    forecast,
    log_likelihood,
    most_likely_path,
    sample_paths,
    simulate,
    smooth,
)
from smcjax.particle.method import Particles

__all__ = [
    "HMM",
    "ForwardBackward",
    "Grid",
    "Model",
    "Panel",
    "Particles",
    "covariance",
    "datasets",
    "dist",
    "filter",
    "forecast",
    "interval",
    "log_likelihood",
    "models",
    "most_likely_path",
    "param",
    "positive",
    "sample_paths",
    "simplex",
    "simulate",
    "smooth",
    "static",
    "unconstrain",
]
