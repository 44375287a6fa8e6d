"""The oracle: all the states and observations of a series as one Gaussian vector, in NumPy."""

import numpy as np
from scipy.linalg import block_diag

import smcjax as smc


def random_model(rng, states=3, channels=2, rank=None, steps=None, **changes):
    """With offsets and one input. `rank` bounds that of each noise; `steps` makes arrays vary."""
    lead = () if steps is None else (steps,)

    def cov(size, rank, lead=lead):
        factor = rng.normal(size=(*lead, size, size + 2 if rank is None else rank))
        return factor @ np.swapaxes(factor, -1, -2) / factor.shape[-1]

    values = {
        "initial_mean": rng.normal(size=states),
        "initial_cov": cov(states, None, ()),
        "transition_matrix": 0.8 * rng.normal(size=(*lead, states, states)) / states**0.5,
        "transition_cov": cov(states, rank),
        "transition_offset": rng.normal(size=(*lead, states)),
        "transition_input_matrix": rng.normal(size=(*lead, states, 1)),
        "observation_matrix": rng.normal(size=(*lead, channels, states)),
        "observation_cov": cov(channels, rank),
        "observation_offset": rng.normal(size=(*lead, channels)),
        "observation_input_matrix": rng.normal(size=(*lead, channels, 1)),
    }
    return smc.LinearGaussian(**values | changes)


def random_data(rng, steps=7, channels=2):
    """Observations with a whole gap and some partial ones, and inputs."""
    y = 2 * rng.normal(size=(steps, channels))
    y[rng.random(y.shape) < 0.2] = np.nan
    y[rng.integers(steps)] = np.nan
    return y, rng.normal(size=(steps, 1))


class Dense:
    """x = mean + loading · (independent noises) + flat · δ, where δ has a flat prior."""

    def __init__(self, model, y, inputs=None):
        self.y = np.reshape(np.asarray(y, float), (len(y), -1))
        steps, size = len(y), model.transition_matrix.shape[-1]
        self.shape = steps, size

        def rows(name, rank):
            value = np.asarray(getattr(model, name), float)
            return value[:steps] if value.ndim > rank else np.stack(steps * [value])

        def offsets(part, width):
            total = np.zeros((steps, width))
            if getattr(model, f"{part}_offset") is not None:
                total += rows(f"{part}_offset", 1)
            if getattr(model, f"{part}_input_matrix") is not None:
                total += np.einsum("tij,tj->ti", rows(f"{part}_input_matrix", 2), inputs)
            return total

        drive, noises = offsets("transition", size), rows("transition_cov", 2).copy()
        drive[0] = 0 if model.initial_mean is None else model.initial_mean
        noises[0] = 0 if model.initial_cov is None else model.initial_cov
        lagged = np.roll(block_diag(*rows("transition_matrix", 2)), -size, axis=1)
        lagged[:size] = 0
        loading = np.linalg.inv(np.eye(steps * size) - lagged)
        both = np.vstack([np.eye(steps * size), block_diag(*rows("observation_matrix", 2))])
        self.mean = both @ loading @ drive.ravel()
        self.mean[steps * size :] += offsets("observation", self.y.shape[1]).ravel()
        self.cov = both @ loading @ block_diag(*noises) @ loading.T @ both.T
        self.cov[steps * size :, steps * size :] += block_diag(*rows("observation_cov", 2))
        self.flat = (both @ loading)[:, np.flatnonzero(model.diffuse)]

    def given(self, count):
        """The mean, the covariance and the log-likelihood, given the first `count` observations."""
        values = self.y[:count].ravel()
        seen = np.prod(self.shape) + np.flatnonzero(~np.isnan(values))
        residual, spread = values[~np.isnan(values)] - self.mean[seen], self.cov[np.ix_(seen, seen)]
        # The bordered system of kriging, which allows `spread` itself to be singular.
        border = self.flat[seen]
        system = np.block([[spread, border], [border.T, np.zeros(2 * border.shape[1:])]])
        cross = np.hstack([self.cov[:, seen], self.flat])
        weights = np.linalg.solve(system, np.pad(residual, (0, border.shape[1])))
        square = residual @ weights[: len(seen)]
        log_likelihood = (
            -(len(seen) * np.log(2 * np.pi) + np.linalg.slogdet(system)[1] + square) / 2
        )
        cov = self.cov - cross @ np.linalg.solve(system, cross.T)
        return self.mean + cross @ weights, cov, log_likelihood

    @property
    def log_likelihood(self):
        return self.given(len(self.y))[2]

    def path(self):
        """The posterior mean and covariance of the flattened path."""
        (mean, cov, _), end = self.given(len(self.y)), np.prod(self.shape)
        return mean[:end], cov[:end, :end]

    def smoothed(self):
        """The means, the covariances and the lag-one covariances."""
        (mean, cov), t = self.path(), np.arange(len(self.y))
        blocks = cov.reshape(2 * self.shape)
        return mean.reshape(self.shape), blocks[t, :, t], blocks[t[:-1], :, t[1:]]

    def filtered(self, start=0):
        size = self.shape[1]
        return self._marginals(start, 1, lambda t: t * size + np.arange(size))

    def predicted(self, start=0):
        size, first = self.y.shape[1], np.prod(self.shape)
        return self._marginals(start, 0, lambda t: first + t * size + np.arange(size))

    def _marginals(self, start, lead, where):
        parts = [(self.given(t + lead), where(t)) for t in range(start, len(self.y))]
        means = [mean[index] for (mean, _, _), index in parts]
        return np.array(means), np.array([cov[np.ix_(i, i)] for (_, cov, _), i in parts])
