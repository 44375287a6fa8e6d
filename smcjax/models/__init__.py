"""Ready-made models."""

from smcjax.models.latent_ar import PoissonAR, StochasticVolatility

__all__ = [
    "PoissonAR",
    "StochasticVolatility",
]
