"""Distributions for a model's three methods. Array arguments mean independent components."""

from smcjax.core.distribution import Simulator
from smcjax.dist.continuous import Gamma, Laplace, LogNormal, Normal, StudentT, Uniform
from smcjax.dist.diffuse import Diffuse
from smcjax.dist.discrete import Bernoulli, Binomial, Categorical, NegativeBinomial, Poisson
from smcjax.dist.simulators import euler_multinomial, gamma_noise, substeps
from smcjax.dist.structured import Delta, Joint, MultivariateNormal

__all__ = [
    "Bernoulli",
    "Binomial",
    "Categorical",
    "Delta",
    "Diffuse",
    "Gamma",
    "Joint",
    "Laplace",
    "LogNormal",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Simulator",
    "StudentT",
    "Uniform",
    "euler_multinomial",
    "gamma_noise",
    "substeps",
]
