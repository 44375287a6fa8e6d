"""Any optax optimiser, against the closed-form estimates of a normal sample."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from optax import contrib

import smcjax as smc
from smcjax import dist, symbolic
from tests.examples import NoisyAR, noisy_ar_series

Y = np.random.default_rng(0).normal(2, 1.5, 40)
ADAM, SGD = optax.adam(0.05), optax.sgd(0.5)
PLATEAU = optax.chain(ADAM, contrib.reduce_on_plateau())
BY_NAME = optax.multi_transform({"a": ADAM, "b": optax.adam(0.02)}, {"mu": "a", "sigma": "b"})
slow = pytest.mark.slow


class Sample(smc.Model):
    sigma: float = smc.param(1.0, smc.positive)
    mu: float = 0.0
    unit: float = smc.param(1.0, fixed=True)

    def initial(self, u):
        return dist.Categorical(probs=jnp.ones(1))

    def transition(self, x, u):
        return self.initial(u)

    def observation(self, x, u):
        return dist.Normal(self.mu * self.unit, self.sigma)

    def default_method(self):
        return smc.ForwardBackward()


def learned(model, stream, **options):
    state = smc.online_init(model, stream[0], **options)
    return jax.lax.scan(lambda s, y: (smc.online_step(s, y), None), state, stream[1:])[0].model


def stepped(model, optimizer, count, **options):
    state = smc.fit_init(model, Y, optimizer=optimizer, **options)
    return jax.lax.scan(lambda s, _: (smc.fit_step(s), None), state, length=count)[0].model


@slow
@pytest.mark.parametrize(
    "optimizer",
    [optax.lbfgs(), optax.polyak_sgd(), optax.polyak_sgd(0.01), PLATEAU],
    ids=["lbfgs", "polyak", "slow polyak", "plateau"],
)
def test_an_optimizer_that_wants_a_loss_reaches_the_maximum_online(optimizer):
    for scale in 1, 0.01:  # the second makes the loss negative
        stream = scale * np.random.default_rng(1).gamma(2, size=20_000)  # skewed, to show a bias
        found = learned(Sample(mu=scale, sigma=2 * scale), stream, optimizer=optimizer)
        assert_allclose([found.mu, found.sigma], [stream.mean(), stream.std()], rtol=0.02)


@slow
def test_lbfgs_online_comes_near_the_batch_fit_of_a_state_space_model(float32):
    stream, start = noisy_ar_series(8000), NoisyAR(phi=0.5, sigma=2.0)
    found = learned(start, stream, method=smc.Kalman(), optimizer=optax.lbfgs())
    assert_allclose([found.phi, found.sigma, found.noise], [0.9, 1, 1], atol=0.06)


@slow
@pytest.mark.parametrize(
    "optimizer",
    [BY_NAME, optax.polyak_sgd(0.3), optax.lookahead(ADAM, 3, 0.5), smc.EM(m_step=BY_NAME)],
    ids=["by name", "polyak", "lookahead", "M-step"],
)
def test_a_fit_reaches_the_maximum(optimizer):
    fit = smc.fit(Sample(), Y, optimizer=optimizer)
    assert fit.converged
    assert_allclose([fit.model.mu, fit.model.sigma], [Y.mean(), Y.std()], atol=0.02)


@slow
def test_a_batch_takes_labels_by_name_and_resumes(tmp_path):
    options = {"optimizer": BY_NAME, "checkpoint": tmp_path / "file"}
    for _ in range(2):
        fits = smc.fit_batch(Sample(), smc.Panel([Y, -Y]), **options)
        assert_allclose(fits.model.mu, [Y.mean(), -Y.mean()], atol=0.02)


def by_path(tree):
    return jax.tree.map_with_path(lambda path, _: "mu" in jax.tree_util.keystr(path), tree)


@slow
@pytest.mark.parametrize(
    "mask",
    [
        {"mu": True, "sigma": False},
        {"mu": True, "sigma": False, "unit": False},
        by_path(Sample()),
        by_path,
    ],
    ids=["fitted fields", "all fields", "model", "function"],
)
def test_a_mask_reaches_the_field_that_it_names(mask):
    optimizer = optax.chain(optax.masked(optax.scale(0.1), mask), optax.sgd(0.2))
    found = stepped(Sample(), optimizer, 1)
    score_of_log_sigma = np.mean(Y**2) - 1
    assert_allclose([found.mu, np.log(found.sigma)], [0.02 * Y.mean(), 0.2 * score_of_log_sigma])


@slow
def test_labels_reach_the_fields_of_a_nested_distribution():
    model = smc.HMM(
        initial_probs=[0.5, 0.5],
        transition_probs=[[0.9, 0.1], [0.2, 0.8]],
        emissions=dist.Normal([0.0, 3], [1.0, 1]),
    )
    labels = {"transition_probs": "stay", "emissions": {"loc": "move", "scale": "stay"}}
    optimizer = optax.partition({"move": optax.sgd(1.0), "stay": optax.set_to_zero()}, labels)
    found = stepped(model, optimizer, 1, fixed="initial_probs")
    score = jax.grad(smc.log_likelihood)(model, Y).emissions.loc
    assert_allclose(found.emissions.loc, model.emissions.loc + score / len(Y))
    assert_allclose(found.emissions.scale, 1)
    assert_allclose(found.transition_probs, model.transition_probs)


@slow
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(ADAM, 2),
        optax.noisy_sgd(0.01, key=0),
        optax.adamw(0.01, mask={"mu": True, "sigma": False}),
        contrib.sophia(0.01),
        contrib.momo(),
        contrib.sam(ADAM, SGD),
        contrib.sam(ADAM, SGD, opaque_mode=True),
    ],
    ids=["multi-step", "noisy", "adamw", "sophia", "momo", "sam", "opaque sam"],
)
def test_every_kind_of_wrapper_can_be_scanned(optimizer):
    jax.eval_shape(
        lambda: (stepped(Sample(), optimizer, 2), learned(Sample(), Y, optimizer=optimizer))
    )


def test_a_mask_that_misses_a_field_is_refused_by_name():
    with pytest.raises(ValueError, match="each field that is fitted: sigma, mu"):
        smc.fit(Sample(), Y, optimizer=optax.masked(ADAM, {"mu": True}))


def test_a_trainer_refuses_an_optimizer_that_wants_a_loss():
    with pytest.raises(ValueError, match="only gradients"):
        symbolic.BPTT(optimizer=optax.polyak_sgd())
