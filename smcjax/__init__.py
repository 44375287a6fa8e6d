"""Learn state-space models from time series, in JAX."""

from smcjax import calcium, datasets, dist, models, plot, symbolic
from smcjax.core.constraints import covariance, interval, positive, simplex
from smcjax.core.model import Model
from smcjax.core.record import param, static
from smcjax.core.series import Panel
from smcjax.core.transform import unconstrain
from smcjax.discrete.forward_backward import ForwardBackward
from smcjax.discrete.grid import Grid
from smcjax.discrete.hmm import HMM
from smcjax.forecasting import forecast
from smcjax.gaussian.kalman import Kalman
from smcjax.gaussian.laplace import LaplaceApproximation
from smcjax.gaussian.linear_gaussian import LinearGaussian
from smcjax.gaussian.nonlinear import ExtendedKalman, UnscentedKalman
from smcjax.inference import (
    filter,
    log_likelihood,
    most_likely_path,
    sample_paths,
    simulate,
    smooth,
)
from smcjax.io import load, save
from smcjax.learn.batch import Fits, fit_batch
from smcjax.learn.compare import compare
from smcjax.learn.em import EM, em_step
from smcjax.learn.fit import fit
from smcjax.learn.iterated.optimizer import IteratedFiltering
from smcjax.learn.newton import Newton
from smcjax.learn.online import online_init, online_step
from smcjax.learn.result import Fit
from smcjax.learn.rolling import rolling_forecast
from smcjax.learn.sampling import sample_parameters
from smcjax.learn.state import fit_init, fit_step
from smcjax.particle.engine import Particles
from smcjax.streams import filter_init, filter_step

__all__ = [
    "EM",
    "HMM",
    "ExtendedKalman",
    "Fit",
    "Fits",
    "ForwardBackward",
    "Grid",
    "IteratedFiltering",
    "Kalman",
    "LaplaceApproximation",
    "LinearGaussian",
    "Model",
    "Newton",
    "Panel",
    "Particles",
    "UnscentedKalman",
    "calcium",
    "compare",
    "covariance",
    "datasets",
    "dist",
    "em_step",
    "filter",
    "filter_init",
    "filter_step",
    "fit",
    "fit_batch",
    "fit_init",
    "fit_step",
    "forecast",
    "interval",
    "load",
    "log_likelihood",
    "models",
    "most_likely_path",
    "online_init",
    "online_step",
    "param",
    "plot",
    "positive",
    "rolling_forecast",
    "sample_parameters",
    "sample_paths",
    "save",
    "simplex",
    "simulate",
    "smooth",
    "static",
    "symbolic",
    "unconstrain",
]
