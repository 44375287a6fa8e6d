import numpy as np
import pytest
from scipy import integrate, stats

import smcjax as smc
from smcjax import dist
from smcjax.core.marginals import WeightedPoints
from tests.examples import NoisyAR, noisy_ar_series


def crps_by_quadrature(cdf, y):
    below = integrate.quad(lambda x: cdf(x) ** 2, -np.inf, y)[0]
    return below + integrate.quad(lambda x: (1 - cdf(x)) ** 2, y, np.inf)[0]


def test_gaussian_scores_are_scipys_and_add_up_to_the_likelihood():
    y = np.where(np.arange(12) == 4, np.nan, 2 * noisy_ar_series(12))
    posterior = smc.filter(NoisyAR(), y, method=smc.Kalman())
    found = posterior.predictions.scores(y, level=0.5)
    laws = list(map(stats.norm, posterior.predictions.mean, posterior.predictions.std))
    assert np.nansum(found.log_score) == pytest.approx(float(posterior.log_likelihood))
    assert all(np.isnan(part[4]) for part in found) and 0 < np.nanmean(found.covered) < 1
    for t in 0, 3, 5, 11:
        assert found.crps[t] == pytest.approx(crps_by_quadrature(laws[t].cdf, y[t]))
        assert found.covered[t] == (0.25 < laws[t].cdf(y[t]) < 0.75)


def test_each_channel_of_a_mixture_has_its_own_scores():
    rates, means, probs = np.array([2.0, 40]), np.array([-1.0, 6]), np.array([0.7, 0.3])
    emissions = dist.Joint(count=dist.Poisson(rates), size=dist.StudentT(3.0, means, 0.5))
    model = smc.HMM(initial_probs=probs, transition_probs=[probs, probs], emissions=emissions)
    y = {"count": np.array([0, 3, 35, 400]), "size": np.array([-1.2, 2, 6.5, -300])}
    found, k = smc.filter(model, y).predictions.scores(y), np.arange(500)
    counts, sizes = stats.poisson(rates), stats.t(3, means, 0.5)
    for t, (count, size) in enumerate(zip(*y.values(), strict=True)):
        assert found.log_score["size"][t] == pytest.approx(np.log(sizes.pdf(size) @ probs))
        assert found.log_score["count"][t] == pytest.approx(np.log(counts.pmf(count) @ probs))
        wanted = np.sum((counts.cdf(k[:, None]) @ probs - (k >= count)) ** 2)
        assert found.crps["count"][t] == pytest.approx(wanted, rel=1e-6 if count < 40 else 1e-3)
        wanted = crps_by_quadrature(lambda x: sizes.cdf(x) @ probs, size)
        assert found.crps["size"][t] == pytest.approx(wanted, rel=2e-3)


def test_the_crps_of_points_is_the_energy_form():
    random = np.random.default_rng(0)
    x, w, y = random.normal(size=9).round(), random.dirichlet(np.ones(9)), 0.4
    found = WeightedPoints(points=x[None], weights=w[None]).scores([y])
    assert found.crps[0] == pytest.approx(w @ abs(x - y) - w @ abs(x - x[:, None]) @ w / 2)
    assert np.isnan(found.log_score[0])


def test_values_of_another_shape_are_refused():
    forecast = smc.forecast(NoisyAR(), noisy_ar_series(12), 3, method=smc.Kalman())
    with pytest.raises(ValueError, match=r"y has shape \(4,\), but .* \(3,\)"):
        forecast.observations.scores(np.zeros(4))


def test_a_panel_is_scored_and_a_diffuse_step_is_not():
    panel = smc.Panel([[1.0, 2, 4], [3.0, 1]])
    posterior = smc.filter(smc.models.LocalLevel(), panel)
    found = posterior.predictions.scores(panel)
    for part in found:
        np.testing.assert_array_equal(np.isnan(part), [[1, 0, 0], [1, 0, 1]])
    assert found.log_score[1, 1] == pytest.approx(stats.norm.logpdf(1, 3, 3**0.5))
