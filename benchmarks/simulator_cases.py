"""Models that can only be simulated, their series, and starts that are up to 3 times off."""

import functools
import importlib.util
import json
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import smcjax as smc
from benchmarks import cases
from smcjax import dist
from tests import reference

POPULATION, VISITORS, TESTED = 100_000, 10, 2000
ONSET = 2.0  # the rate at which the exposed become infectious, in a week
NUM_WEEKS, NUM_SUBSTEPS = 78, 4
SCORING_PARTICLES = 50_000
share = smc.interval(0, 1)


class Hidden:
    """A model's own first state and move, with their densities hidden."""

    def initial(self, u):
        return dist.Simulator(super().initial(u).sample)

    def transition(self, x, u):
        return dist.Simulator(super().transition(x, u).sample)


class Counts(Hidden, cases.Counts):
    pass


class SeasonalCounts(Hidden, cases.SeasonalCounts):
    pass


class SEIR(smc.Model):
    """Seasonal and noisy transmission, and immunity that wanes. The input is the week.

    Each week a share of the new cases is reported, and a survey tests people at random.
    """

    beta: float = smc.param(1.8, smc.positive)
    amplitude: float = smc.param(0.3, share)
    recovery: float = smc.param(0.8, smc.positive)
    waning: float = smc.param(0.05, smc.positive)
    sigma: float = smc.param(0.15, smc.positive)
    reporting: float = smc.param(0.3, share)
    concentration: float = smc.param(20.0, smc.positive)
    susceptible: float = smc.param(0.6, share)  # at first, of those who are not infected
    infected: float = smc.param(0.005, share)  # at first; half of them are not yet infectious

    def initial(self, week):
        half = jnp.floor(POPULATION * self.infected / 2)
        susceptible = jnp.floor((POPULATION - 2 * half) * self.susceptible)
        return self.transition({"S": susceptible, "E": half, "I": half, "cases": 0.0}, week)

    def transition(self, x, week):
        return dist.substeps(self.step, x, NUM_SUBSTEPS, start=week, reset="cases", num_keys=5)

    def step(self, keys, x, t, dt):
        season = 1 + self.amplitude * jnp.cos(2 * jnp.pi * t / 52)
        beta = self.beta * season * dist.gamma_noise(keys[0], self.sigma, dt)
        force, immune = (
            beta * (x["I"] + VISITORS) / POPULATION,
            POPULATION - x["S"] - x["E"] - x["I"],
        )
        exposed = dist.euler_multinomial(keys[1], x["S"], force, dt)
        cases = dist.euler_multinomial(keys[2], x["E"], ONSET, dt)
        recovered = dist.euler_multinomial(keys[3], x["I"], self.recovery, dt)
        waned = dist.euler_multinomial(keys[4], immune, self.waning, dt)
        return {
            "S": x["S"] + waned - exposed,
            "E": x["E"] + exposed - cases,
            "I": x["I"] + cases - recovered,
            "cases": x["cases"] + cases,
        }

    def observation(self, x, week):
        return dist.Joint(
            reported=dist.NegativeBinomial(self.reporting * x["cases"], self.concentration),
            positive=dist.Poisson(TESTED * x["I"] / POPULATION),
        )


def seir_series(m, rng):
    """Drawn by NumPy, so that the series depends on neither library."""
    e = i = int(POPULATION * m.infected / 2)
    s, dt, rows = int((POPULATION - e - i) * m.susceptible), 1 / NUM_SUBSTEPS, []
    for week in range(NUM_WEEKS):
        total = 0
        for t in week + dt * np.arange(NUM_SUBSTEPS):
            noise = rng.gamma(dt / m.sigma**2, m.sigma**2 / dt)
            beta = m.beta * (1 + m.amplitude * np.cos(2 * np.pi * t / 52)) * noise
            rates = np.array([beta * (i + VISITORS) / POPULATION, ONSET, m.recovery, m.waning])
            a, b, c, d = rng.binomial([s, e, i, POPULATION - s - e - i], -np.expm1(-rates * dt))
            s, e, i, total = s + d - a, e + a - b, i + b - c, total + b
        mean = m.reporting * total * rng.gamma(m.concentration, 1 / m.concentration)
        rows.append(rng.poisson([mean, TESTED * i / POPULATION]))
    return dict(zip(("reported", "positive"), np.array(rows, float).T, strict=True))


class Case(NamedTuple):
    """`centre` is at or near the maximum, and `score(model)` is the log-likelihood.

    If that is exact, `maximum` is its greatest value, and `errors` are the true standard errors in
    the order of `flat(model)`. Otherwise both are `None`.
    """

    centre: smc.Model
    y: Any
    inputs: Any
    flat: Callable
    score: Callable
    maximum: float | None = None
    errors: np.ndarray | None = None


def _named(*names):
    return lambda model: np.array([float(getattr(model, name)) for name in names])


def _school_flu():
    spec = importlib.util.spec_from_file_location("oracles", reference.folder() / "oracles.py")
    spec.loader.exec_module(oracles := importlib.util.module_from_spec(spec))
    known = json.loads((reference.folder() / "oracles.json").read_text())["school_flu"]
    y, flat = smc.datasets.load("school_flu").y, _named("beta", "gamma")
    errors = np.array(list(known["standard_errors"].values()))
    centre = smc.models.SIR(population=763, **known["params"])
    return Case(
        centre, y, None, flat, lambda m: oracles.epidemic(y, flat(m)), known["loglik"], errors
    )


def _hidden(name, model):
    original, known = cases.case(name), reference.case(name)
    mu, *beta, phi, sigma = known["params"].values()
    centre = model(mu=mu, phi=phi, sigma=sigma, **({"beta": np.array(beta)} if beta else {}))
    errors = np.array(list(known["standard_errors"].values()))

    def score(model):
        return known["loglik"] - original.exact(model)[0]

    return Case(centre, original.y, original.inputs, cases.flat, score, known["loglik"], errors)


def _seir():
    truth, weeks = SEIR(), np.arange(NUM_WEEKS, dtype=float)
    y = seir_series(jax.tree.map(float, truth), np.random.default_rng(0))

    def score(model, num_particles=SCORING_PARTICLES, seed=0):
        method, key = smc.Particles(num_particles), jax.random.key(seed)
        return float(smc.log_likelihood(model, y, inputs=weeks, method=method, key=key))

    return Case(truth, y, weeks, _named(*free_names(truth)), score)


_BUILDERS = {
    "school_flu": _school_flu,
    "earthquakes": lambda: _hidden("earthquakes_poisson_ar1", Counts),
    "polio": lambda: _hidden("polio_poisson_ar1", SeasonalCounts),
    "seir": _seir,
}
NAMES = tuple(_BUILDERS)
SHARES = "amplitude", "reporting", "susceptible", "infected", "phi"


@functools.cache
def case(name):
    return _BUILDERS[name]()


def free_names(model):
    return ("beta", "gamma") if isinstance(model, smc.models.SIR) else tuple(model._dynamic)


def start(name, seed):
    """The centre, with each number times a factor between 1/3 and 3. For a share, its odds are."""
    centre, rng, values = case(name).centre, np.random.default_rng(seed), {}
    for field in free_names(centre):
        value = np.asarray(getattr(centre, field), float)
        moved = value * 3 ** rng.uniform(-1, 1, value.shape)
        values[field] = moved / (moved + 1 - value) if field in SHARES else moved
    return centre.replace(**values)
