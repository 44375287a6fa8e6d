"""The volatility model in pypomp and cuthbert."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from jax.scipy.stats import norm


def pomp(y, mu, phi, sigma):
    def rinit(theta_, key, covars, t0):
        spread = theta_["sigma"] / jnp.sqrt(1 - theta_["phi"] ** 2)
        return {"x": theta_["mu"] + spread * jax.random.normal(key)}

    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        mean = theta_["mu"] + theta_["phi"] * (X_["x"] - theta_["mu"])
        return {"x": mean + theta_["sigma"] * jax.random.normal(key, X_["x"].shape)}

    def dmeas(Y_, X_, theta_, covars, t):
        return norm.logpdf(Y_["y"], 0, jnp.exp(X_["x"] / 2))

    def to_est(theta):
        return {
            "mu": theta["mu"],
            "phi": jnp.arctanh(theta["phi"]),
            "sigma": jnp.log(theta["sigma"]),
        }

    def from_est(theta):
        return {"mu": theta["mu"], "phi": jnp.tanh(theta["phi"]), "sigma": jnp.exp(theta["sigma"])}

    return pypomp.Pomp(
        pd.DataFrame({"y": y}, index=np.arange(1.0, len(y) + 1)),
        pypomp.PompParameters({"mu": mu, "phi": phi, "sigma": sigma}),
        ["x"],
        0.0,
        rinit,
        rproc,
        dmeas=dmeas,
        par_trans=pypomp.ParTrans(to_est, from_est),
        nstep=1,
    )


def pypomp_likelihood(y, theta, size):
    model = pomp(y, *theta)
    struct, values = model.to_struct(), dict(zip(("mu", "phi", "sigma"), theta, strict=True))
    row = jnp.array([[values[name] for name in struct.param_names]])
    return jax.jit(
        lambda key: pypomp.functional.pfilter(struct, row, size, key[None, None])["logLik"].sum()
    )


def cuthbert_likelihood(y, theta, size):
    import cuthbert
    from cuthbert.smc.particle_filter import build_filter
    from cuthbertlib.resampling import systematic

    mu, phi, sigma = theta
    bootstrap = build_filter(
        lambda key: mu + sigma / (1 - phi**2) ** 0.5 * jax.random.normal(key),
        lambda key, x, y: mu + phi * (x - mu) + sigma * jax.random.normal(key),
        lambda previous, x, y: norm.logpdf(y, 0, jnp.exp(x / 2)),
        size,
        systematic.resampling,
    )

    def run(key):
        first_key, key = jax.random.split(key)
        states = cuthbert.filter(
            bootstrap, jnp.asarray(y), bootstrap.init_prepare(key=first_key), key=key
        )
        return states.log_normalizing_constant[-1]

    return jax.jit(run)
