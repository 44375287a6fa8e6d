"""The posterior of the parameters."""

from smcjax.learn.sampling.result import Draws
from smcjax.learn.sampling.sampler import sample_parameters

__all__ = ["Draws", "sample_parameters"]
