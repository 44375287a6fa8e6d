"""The reference cases of the ready-made linear models, for the tests and the benchmark."""

from typing import Any, NamedTuple

import numpy as np

import smcjax as smc
from tests import reference

ARMA_NAMES = "lh_ar1", "lh_ar3", "lh_arma11", "lake_huron_arma11", "lake_huron_ar2_trend"


class Case(NamedTuple):
    """`log_likelihood` is that of `model`. `start` knows nothing of the answer."""

    model: Any
    start: Any
    y: np.ndarray
    log_likelihood: float
    maximum: float
    std_errors: dict | None
    inputs: np.ndarray | None = None
    future_inputs: np.ndarray | None = None

    def error_of(self, fit):
        """The largest relative error of a standard error."""
        ratios = [getattr(fit.std_errors, name) / value for name, value in self.std_errors.items()]
        return np.max(np.abs(np.hstack(ratios) - 1))


def nile(name, diffuse=False):
    case = reference.case(name)
    y = reference.series("nile")[case["data"].split(":")[1]]
    start = smc.models.LocalLevel(initial_var=None if diffuse else 1e7)
    model, exact, best = start.replace(**case["params"]), case["exact_diffuse"], case["mle"]
    if diffuse:
        return Case(model, start, y, exact["loglik_at_params"], exact["mle_loglik"], None)
    return Case(model, start, y, case["loglik"], best["loglik"], best["standard_errors"])


def arma(name):
    case = reference.case(name)
    (p, q), has_trend = case["order_p_q"], "slope" in case["params"]

    def fields(values):
        found = {"mean": values["mean"], "noise_var": values["sigma2"]}
        found["ar"] = np.array([values[f"ar{i + 1}"] for i in range(p)])
        if q or has_trend:
            found["ma"] = np.array([values[f"ma{i + 1}"] for i in range(q)])
        return found | ({"coefficients": values["slope"]} if has_trend else {})

    data = reference.series("lh" if name.startswith("lh") else "lake_huron")
    kind = smc.models.ARMA if q else smc.models.AR
    kind, given = smc.models.RegressionWithARMAErrors if has_trend else kind, fields(case["params"])
    start = kind(**{field: 0 * value for field, value in given.items() if field != "noise_var"})
    years = (data["year"] - 1920, data["year"][-1] - 1920 + np.arange(1, 6)) if has_trend else ()
    y, errors = data[case["data"].split(":")[1]], fields(case["standard_errors"])
    return Case(kind(**given), start, y, case["loglik"], case["loglik"], errors, *years)
