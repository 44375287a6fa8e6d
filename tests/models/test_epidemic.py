import jax
import numpy as np
import pytest
from scipy import stats

import smcjax as smc
from smcjax.models import SIR

KEY = jax.random.key(0)
FLU = smc.datasets.load("school_flu").y


def exact_law(population, infected, beta, gamma, num_substeps):
    """The chance of each (susceptible, infected) after one interval, by enumeration."""
    law = np.zeros((population + 1, population + 1))
    law[population - infected, infected] = 1
    for _ in range(num_substeps):
        old, law = law, np.zeros_like(law)
        for s, i in zip(*np.nonzero(old), strict=True):
            for new in range(s + 1):
                chance = stats.binom.pmf(new, s, 1 - np.exp(-beta * i / population / num_substeps))
                stay = stats.binom.pmf(
                    range(population + 1), i + new, np.exp(-gamma / num_substeps)
                )
                law[s - new] += old[s, i] * chance * stay
    return law


def test_the_first_state_has_the_law_that_enumeration_gives():
    model, count = SIR(population=6, initial_infected=2, beta=3, gamma=1, num_substeps=3), 30_000
    x = jax.jit(jax.vmap(model.initial(None).sample))(jax.random.split(KEY, count))
    s, i = np.asarray([x["susceptible"], x["infected"]], int)
    law = exact_law(6, 2, 3, 1, 3).ravel()
    seen = np.bincount(7 * s + i, minlength=49)
    assert stats.chisquare(seen[law > 0], count * law[law > 0]).pvalue > 1e-4


@pytest.mark.slow
def test_incidence_counts_a_share_of_the_cases_since_the_last_observation():
    model = SIR(
        population=1e6, initial_infected=1000, reporting=0.25, observed="incidence", sigma=0.2
    )
    x, y = smc.simulate(model, 20, key=KEY)
    assert np.array_equal(x["cases"], -np.diff(x["susceptible"], prepend=999_000))
    assert np.abs((y - x["cases"] / 4) / np.sqrt(x["cases"] / 4)).max() < 4


@pytest.mark.slow
def test_the_school_outbreak_has_its_exact_likelihood():
    """The forward algorithm on every pair of counts gives -60.5079."""
    model, method = SIR(population=763, beta=2.0515, gamma=0.4646), smc.Particles(5000)
    keys = jax.random.split(KEY, 8)
    found = [smc.log_likelihood(model, FLU, method=method, key=key) for key in keys]
    assert abs(np.mean(found) + 60.5079) < 4 * stats.sem(found) < 0.4


def test_only_a_rate_that_was_left_out_starts_from_the_data():
    (start,) = SIR(population=763).starting_points(FLU, None)
    assert [start.beta, start.gamma] == pytest.approx([2.05, 0.465], rel=0.2)
    assert SIR(population=763, beta=3.0).starting_points(FLU, None)[0].beta == 3


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"observed": "cases"}, "'prevalence' or 'incidence'"),
        ({"num_substeps": 0}, "above 0"),
        ({"beta": np.ones(2)}, "one number"),
        ({"initial_infected": 0.5}, "whole numbers"),
        ({"initial_infected": 11}, "no larger"),
    ],
)
def test_a_bad_field_is_named(fields, message):
    with pytest.raises(ValueError, match=message):
        SIR(population=10, **fields)
