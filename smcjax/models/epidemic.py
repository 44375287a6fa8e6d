"""An epidemic in a closed population, as a chain of binomial draws."""

from collections.abc import Container
from typing import Any

import numpy as np
from jax import Array

from smcjax import dist
from smcjax.core.constraints import interval, positive
from smcjax.core.record import param, static
from smcjax.core.types import Parameter, PyTree, is_concrete
from smcjax.learn.starts import SelfStarting

State = dict[str, Array]
_OBSERVED = {"prevalence": "infected", "incidence": "cases"}
_DEFAULTS = {"beta": 1.0, "gamma": 0.5}
_GRID, _ZOOMS = np.linspace(-1, 1, 41), 3


class SIR(SelfStarting):
    """Susceptible, infected, recovered. Time is counted in intervals between observations.

    The epidemic starts one interval before the first observation. In each sub-step of length dt,

        Binomial(S, 1 - exp(-beta dt I / population)) are infected, and then
        Binomial(I, 1 - exp(-gamma dt)) of the new I recover.

    The state is a dict of `susceptible`, `infected`, and the `cases` since the last observation.

    Attributes:
        observed: "prevalence" if y counts those who are infected, "incidence" if the new cases.
        reporting: the share of them that y counts on average. `None` is all.
        concentration: of a negative binomial y. With `None`, y is Poisson.
        sigma: the intensity of gamma noise on `beta`. `None` is no noise.
    """

    population: Parameter = param(constraint=positive, fixed=True)
    initial_infected: Parameter = param(1.0, positive, fixed=True)
    beta: Parameter = param(_DEFAULTS["beta"], positive)
    gamma: Parameter = param(_DEFAULTS["gamma"], positive)
    reporting: Parameter = param(None, interval(0, 1))
    concentration: Parameter = param(None, positive)
    sigma: Parameter = param(None, positive)
    observed: str = static("prevalence")
    num_substeps: int = static(6)

    def __post_init__(self) -> None:
        if self.observed not in _OBSERVED:
            raise ValueError(f"SIR.observed is {self.observed!r}. Use 'prevalence' or 'incidence'.")
        if not isinstance(self.num_substeps, int | np.integer) or self.num_substeps < 1:
            raise ValueError(f"SIR.num_substeps is {self.num_substeps!r}. Give an int above 0.")
        for name in self._dynamic:
            if shape := np.shape(getattr(self, name)):
                raise ValueError(f"SIR.{name} has shape {shape}. Give one number.")
        if is_concrete(sizes := (self.initial_infected, self.population)):
            infected, population = map(float, sizes)
            if infected % 1 or population % 1 or infected > population:
                raise ValueError(
                    f"SIR has initial_infected={infected:g} in a population of {population:g}. "
                    f"Give whole numbers of individuals, the first no larger than the second."
                )

    def initial(self, u: PyTree) -> dist.Simulator:
        infected = self.initial_infected
        x = {"susceptible": self.population - infected, "infected": infected, "cases": 0.0}
        return self.transition(x, u)

    def transition(self, x: State, u: PyTree) -> dist.Simulator:
        return dist.substeps(self._step, x, self.num_substeps, reset="cases", num_keys=3)

    def observation(self, x: State, u: PyTree) -> dist.Poisson | dist.NegativeBinomial:
        mean = x[_OBSERVED[self.observed]] * (1 if self.reporting is None else self.reporting)
        if self.concentration is None:
            return dist.Poisson(mean)
        return dist.NegativeBinomial(mean, self.concentration)

    def _step(self, keys: tuple[Array, ...], x: State, t: Array, dt: Array) -> State:
        infection_key, recovery_key, noise_key = keys
        force = self.beta * x["infected"] / self.population
        if self.sigma is not None:
            force *= dist.gamma_noise(noise_key, self.sigma, dt)
        cases = dist.euler_multinomial(infection_key, x["susceptible"], force, dt)
        recovered = dist.euler_multinomial(recovery_key, x["infected"] + cases, self.gamma, dt)
        return {
            "susceptible": x["susceptible"] - cases,
            "infected": x["infected"] + cases - recovered,
            "cases": x["cases"] + cases,
        }

    def _starting_values(
        self, y: np.ndarray, inputs: PyTree, held: Container[str]
    ) -> list[dict[str, Any]]:
        """The rates, of those left at their defaults, whose mean epidemic is nearest to the data.

        They are sought on ever finer grids, between 0.1 / T and 10 in an interval.
        """
        rates = {name: float(getattr(self, name)) for name in _DEFAULTS}
        unset = [name for name in rates if name not in held and rates[name] == _DEFAULTS[name]]
        methods = self.initial, self.transition, self.observation
        if not unset or y.ndim != 2 or any(method.__module__ != __name__ for method in methods):
            return [{}]
        best, reach = dict.fromkeys(unset, y.shape[1] ** -0.5), np.log(100 * y.shape[1]) / 2
        offsets = np.reshape(np.meshgrid(*len(unset) * [_GRID]), (len(unset), -1))
        for _ in range(_ZOOMS):
            trials = {a: best[a] * np.exp(reach * b) for a, b in zip(unset, offsets, strict=True)}
            means = self._mean_observations(y.shape[1], **rates | trials)
            misfit = np.nansum((np.sqrt(y[..., None]) - np.sqrt(means)) ** 2, axis=(0, 1))
            best, reach = {name: trials[name][np.argmin(misfit)] for name in unset}, reach / 5
        return [best]

    def _mean_observations(self, num_steps: int, beta: Any, gamma: Any) -> np.ndarray:
        """`(T, G)` for G pairs of rates, with each draw replaced by its mean."""
        population, dt, rows = float(self.population), 1 / self.num_substeps, []
        infected = float(self.initial_infected) + 0 * (beta + gamma)
        susceptible = population - infected
        for _ in range(num_steps):
            before = susceptible
            for _ in range(self.num_substeps):
                cases = susceptible * -np.expm1(-beta * dt * infected / population)
                susceptible, infected = (
                    susceptible - cases,
                    (infected + cases) * np.exp(-gamma * dt),
                )
            rows.append(infected if self.observed == "prevalence" else before - susceptible)
        return np.array(rows) * (1 if self.reporting is None else float(self.reporting))
