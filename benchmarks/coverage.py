"""How often one-step 90% intervals hold the next count. `python -m benchmarks.coverage`

A count on an end of its interval is shared out, as in a randomised probability integral transform,
so 90% is right at every size. The plain share, with both ends inside, is higher for small counts.
"""

import jax
import numpy as np
from scipy import stats
from scipy.signal import lfilter

import smcjax as smc
from benchmarks.timing import print_machine, print_table

PHI, SIGMA, LENGTH, SERIES = 0.8, 0.2, 256, 16
WITH_QUANTILES = 4  # of the series, since quantiles take most of the time
METHODS = {"particles": smc.Particles(), "Laplace": smc.LaplaceApproximation()}
ENDS = np.array([0.05, 0.95])


def simulate(level, random):
    """NumPy's draws, so that the data owe nothing to the library."""
    noise = SIGMA * random.normal(size=(SERIES, LENGTH))
    noise[:, 0] /= np.sqrt(1 - PHI**2)
    return random.poisson(level * np.exp(lfilter([1], [1, -PHI], noise)))


def coverage(model, method, counts):
    """In percent: by the residuals, and by the quantiles."""
    shared, plain = [], []
    for number, y in enumerate(counts):
        key, residual_key = jax.random.split(jax.random.key(number))
        posterior = smc.filter(model, y, key=key, method=method)
        shared.append(np.abs(np.asarray(posterior.residuals(residual_key))) < stats.norm.ppf(0.95))
        if number < WITH_QUANTILES:
            low, high = np.asarray(posterior.predictions.quantile(ENDS))
            plain.append((low <= y) & (y <= high))
    return 100 * np.mean(shared), 100 * np.mean(plain)


def main():
    print_machine()
    for precision in ("float32", "float64"):
        rows = []
        for power in range(8):
            counts, row = simulate(10**power, np.random.default_rng(power)), [f"1e{power}"]
            with jax.enable_x64(precision == "float64"):
                model = smc.models.PoissonAR(mu=power * np.log(10), phi=PHI, sigma=SIGMA)
                for method in METHODS.values():
                    row += coverage(model, method, counts)
            rows.append(row)
        columns = ", ends shared", ", plain"
        print_table([precision, *(name + column for name in METHODS for column in columns)], rows)


if __name__ == "__main__":
    main()
