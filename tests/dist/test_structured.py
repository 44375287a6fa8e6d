import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from smcjax import dist

LOC, COV = np.array([1.0, -1, 0]), np.array([[2, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 3]])
DRAWS = 20_000


@jax.jit
def draws(d):
    return jax.vmap(d.sample)(jax.random.split(jax.random.key(0), DRAWS))


observed = jax.jit(jax.value_and_grad(lambda d, y: d._observed_log_prob(y)))


@pytest.mark.parametrize("seen", [[0, 1, 2], [0, 2], [1], []])
def test_a_multivariate_normal_with_gaps_is_its_marginal(seen):
    y = np.full(3, np.nan)
    y[seen] = np.array([0.5, 2, -1])[seen]
    value, gradient = observed(dist.MultivariateNormal(LOC, COV), y)
    cov, slope = COV[np.ix_(seen, seen)], np.zeros(3)
    assert_allclose(value, stats.multivariate_normal.logpdf(y[seen], LOC[seen], cov) if seen else 0)
    slope[seen] = np.linalg.solve(cov, (y - LOC)[seen])
    assert_allclose(gradient.loc, slope, atol=1e-12)
    assert np.isfinite(gradient.cov).all()


@pytest.mark.parametrize("cov", [COV, np.outer([1, 0, 2], [1, 0, 2])])
def test_multivariate_draws_have_the_mean_and_covariance_even_if_singular(cov):
    x, variance = np.asarray(draws(dist.MultivariateNormal(LOC, cov))), np.diag(cov)
    assert np.all(np.abs(x.mean(axis=0) - LOC) <= 4 * np.sqrt(variance / DRAWS))
    error = np.sqrt((np.outer(variance, variance) + cov**2) / DRAWS)
    assert np.all(np.abs(np.cov(x.T) - cov) <= 4 * error)


def test_only_a_positive_definite_covariance_has_a_density():
    log_prob = jax.jit(lambda cov: dist.MultivariateNormal(LOC, cov).log_prob(LOC + 1))
    assert_allclose(log_prob(COV), stats.multivariate_normal.logpdf(LOC + 1, LOC, COV))
    assert np.isnan(log_prob(np.ones((3, 3)))) and np.isnan(log_prob(-COV))
    with pytest.raises(ValueError, match=r"\(2,\) and cov of shape \(3, 3\)"):
        dist.MultivariateNormal([0, 0], COV)


def test_a_delta_has_all_its_mass_on_its_value():
    d = dist.Delta([0.3, 2])
    assert d.sample(jax.random.key(0)).tolist() == [0.3, 2]
    values = jax.jit(jax.vmap(d._observed_log_prob))(
        np.array([[0.1 + 0.2, 2], [np.nan, 2], [0.3, 3]])
    )
    assert values.tolist() == [0, 0, -np.inf]


def test_a_diffuse_start_scores_only_its_proper_components():
    d = dist.Diffuse(LOC, COV, where=[True, False, False])
    expected = stats.multivariate_normal.logpdf([2, 1], LOC[1:], COV[1:, 1:])
    assert_allclose(jax.jit(d.log_prob)(np.array([1e9, 2, 1])), expected)
    with pytest.raises(ValueError, match="needs a cov"):
        dist.Diffuse(LOC, where=[True, False, False])


JOINT = dist.Joint(
    z=dist.Bernoulli(probs=0.3), m=dist.Normal(1, 1), a=lambda m, z: dist.Normal(m + 5 * z, 0.5)
)


def test_a_joint_keeps_its_order_through_jit_and_binds_by_name():
    x = jax.device_get(draws(JOINT))
    assert stats.kstest(x["a"] - x["m"] - 5 * x["z"], stats.norm(0, 0.5).cdf).pvalue > 1e-4
    assert stats.binomtest(int(x["z"].sum()), DRAWS, 0.3).pvalue > 1e-4
    expected = np.log(0.3) + stats.norm.logpdf([2, 6], [1, 7], [1, 0.5]).sum()
    assert_allclose(jax.jit(JOINT.log_prob)({"z": 1, "m": 2.0, "a": 6.0}), expected)


def test_a_joint_integrates_out_a_missing_child_but_not_a_missing_parent():
    value, gradient = observed(JOINT, {"z": 1.0, "m": jnp.nan, "a": jnp.nan})
    assert_allclose(value, np.log(0.3))
    assert_allclose(jax.tree.leaves(gradient), [0, 0, 1 / 0.3])
    assert np.isnan(observed(JOINT, {"z": 1.0, "m": jnp.nan, "a": 6.0})[0])


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({}, "at least one part"),
        ({"a": 1.0}, "is a float"),
        ({"a": lambda b: dist.Normal(b), "b": dist.Normal()}, "not an earlier part"),
    ],
)
def test_a_malformed_joint_is_refused(parts, message):
    with pytest.raises(TypeError, match=message):
        dist.Joint(**parts)
