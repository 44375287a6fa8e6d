"""SARIMAX and factor models, fitted with no options, beside statsmodels.

Run `python -m benchmarks.classics`. The airline series needs `SMCJAX_DATA`. Times are CPU seconds.
"""

import os
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import statsmodels.api as sm

import smcjax as smc
from benchmarks.timing import print_machine, print_table


def timed(work):
    start = time.process_time()
    return work(), time.process_time() - start


def compared(name, model, y, peer, fixed=()):
    """`peer` has the free parameters in the same order. A factor's sign is arbitrary."""
    (fit, cold), (_, warm) = (timed(lambda: smc.fit(model, y, fixed=fixed)) for _ in range(2))
    with warnings.catch_warnings(action="ignore"):
        theirs, seconds = timed(lambda: peer.fit(disp=False, maxiter=1000, cov_type="approx"))
    table = fit.to_pandas().query("not fixed")
    if isinstance(model, smc.models.DynamicFactor):
        variances = table.index.str.startswith("error_var")
        table = table.iloc[np.argsort(~(variances | table.index.str.startswith("l")), stable=True)]
    apart = np.max(abs(abs(table.estimate) - abs(theirs.params)) / table.std_error)
    errors = np.max(abs(table.std_error / theirs.bse - 1))
    heights = f"{fit.log_likelihood:.4f}", f"{theirs.llf:.4f}"
    return name, *heights, float(apart), f"{errors:.2%}", cold, warm, seconds


def rows():
    if folder := os.environ.get("SMCJAX_DATA"):
        y = np.log(
            np.loadtxt(Path(folder) / "series/airline.csv", str, delimiter=",")[1:, 1].astype(float)
        )
        for order, seasonal in ((0, 1, 1), (0, 1, 1, 12)), ((2, 1, 1), (1, 1, 1, 12)):
            orders = {"order": order, "seasonal_order": seasonal}
            peer = sm.tsa.SARIMAX(y, **orders, simple_differencing=True)
            yield compared(f"airline, {order}{seasonal}", smc.models.SARIMAX(**orders), y, peer)
    levels = sm.datasets.macrodata.load_pandas().data[["realcons", "realinv", "realdpi", "cpi"]]
    growth = 100 * np.diff(np.log(levels.to_numpy()), axis=0)
    growth -= growth.mean(axis=0)
    model = smc.models.DynamicFactor(num_channels=4, order=2)
    peer = sm.tsa.DynamicFactor(growth, k_factors=1, factor_order=2)
    yield compared("4 US growth rates, one AR(2) factor", model, growth, peer, "mean")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_machine()
    header = "model", "log-likelihood", "theirs", "estimates apart, in errors", "errors apart"
    print_table([*header, "cold", "warm", "their time"], rows())
