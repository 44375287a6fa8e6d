"""Ready-made models."""

from smcjax.models.arma import AR, ARMA, ARMAX, RegressionWithARMAErrors
from smcjax.models.epidemic import SIR
from smcjax.models.factors import DynamicFactor, PoissonLDS
from smcjax.models.latent_ar import (
    PoissonAR,
    StochasticVolatility,
    StochasticVolatilityWithLeverage,
    StochasticVolatilityWithTErrors,
)
from smcjax.models.least_squares import RecursiveLeastSquares
from smcjax.models.linear_sde import LinearSDE
from smcjax.models.nonlinear import NonlinearGrowth, NonlinearSDE, RangeLocalization, ThetaLogistic
from smcjax.models.sarimax import SARIMAX
from smcjax.models.structural import ConstantVelocity, LocalLevel, LocalLinearTrend
from smcjax.models.switching import SwitchingLinearGaussian
from smcjax.models.switching_ar import MarkovSwitchingAR

__all__ = [
    "AR",
    "ARMA",
    "ARMAX",
    "SARIMAX",
    "SIR",
    "ConstantVelocity",
    "DynamicFactor",
    "LinearSDE",
    "LocalLevel",
    "LocalLinearTrend",
    "MarkovSwitchingAR",
    "NonlinearGrowth",
    "NonlinearSDE",
    "PoissonAR",
    "PoissonLDS",
    "RangeLocalization",
    "RecursiveLeastSquares",
    "RegressionWithARMAErrors",
    "StochasticVolatility",
    "StochasticVolatilityWithLeverage",
    "StochasticVolatilityWithTErrors",
    "SwitchingLinearGaussian",
    "ThetaLogistic",
]
