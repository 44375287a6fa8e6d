"""On an accelerator's path, no step of a time loop waits for the host, and no product is short."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as smc
from smcjax.core.platform import accelerator_path
from tests.accelerator.cases import ENGINES, Foreign, HeavyTailed, Linear, Rotating, hmm, plain
from tests.accelerator.lowered import in_time_loops, short_products, text_of
from tests.examples import noisy_ar_series

pytestmark = pytest.mark.usefixtures("float32")

Y = np.where(np.arange(41) == 7, np.nan, noisy_ar_series(41))
UNEVEN, STEPS = smc.Panel([Y, Y[:30]]), range(39, 48)
LONG = noisy_ar_series(5000)


def dot(previous, x):
    return jnp.ones(2) @ jnp.full(2, jax.tree.leaves(x)[0].sum(), float)


def stream(model, **options):
    first = smc.filter_init(model, Y[0], **options)
    last, _ = jax.lax.scan(lambda s, y: (smc.filter_step(model, s, y), None), first, Y[1:])
    return last.mean, last.log_likelihood


def score(model, **options):
    return jax.grad(smc.log_likelihood, allow_int=True)(model, Y, **options)


def smooth(model, **options):
    posterior = smc.smooth(model, UNEVEN, **options)
    return posterior.mean, posterior.std, posterior.expect_pairs(dot)


VERBS = {
    "log_likelihood": lambda model, **options: smc.log_likelihood(model, UNEVEN, **options),
    "score": score,
    "filter": lambda model, **options: smc.filter(model, UNEVEN, **options).mean,
    "smooth": smooth,
    "sample_paths": lambda model, **options: smc.sample_paths(model, UNEVEN, 3, **options),
    "most_likely_path": lambda model, **options: smc.most_likely_path(model, UNEVEN, **options),
    "forecast": lambda model, **options: smc.forecast(model, Y, 2, **options).observations.mean,
    "simulate": lambda model, **options: smc.simulate(model, len(Y), **options),
    "stream": stream,
}
LACKING = {
    ("mixture-kalman", "most_likely_path"),
    ("simulated", "most_likely_path"),
    ("simulated", "score"),
}
# The exceptions of docs/devices.md.
WAITING = {
    *(("laplace", verb) for verb in ("filter", "forecast", "stream")),
    *(("disturbances", verb) for verb in ("filter", "forecast")),
    ("twisted", "stream"),
}
ONLY_AFTER_A_COLLAPSE = {("twisted", "filter"), ("twisted", "forecast")}
QUICK = {
    ("covariance", "fit_step"),
    ("laplace", "score"),
    ("forward-backward", "smooth"),
    ("bootstrap", "smooth"),
    ("bootstrap", "stream"),
    ("twisted", "fit_step"),
    ("simulated", "simulate"),
}


def lowered(model, method, verb, platform="cuda", **more):
    options = {"key": jax.random.key(0), "method": method, **more}
    if verb == "fit_step":
        return text_of(smc.fit_step, smc.fit_init(model, Y, **options), platform=platform)
    return text_of(lambda model: VERBS[verb](model, **options), model, platform=platform)


def waits(text, steps=STEPS, **options):
    found = in_time_loops(text, steps, **options)
    assert found.pop("time loop")
    return found


@pytest.mark.parametrize(
    ("engine", "verb"),
    [
        pytest.param(engine, verb, marks=() if (engine, verb) in QUICK else pytest.mark.slow)
        for engine in ENGINES
        for verb in (*VERBS, "fit_step")
        if (engine, verb) not in LACKING
    ],
)
def test_a_verb_does_not_wait_in_a_time_loop_or_shorten_a_product(engine, verb):
    model, method = ENGINES[engine]
    with accelerator_path():
        text = lowered(model(), method, verb)
    found = waits(text, enters_branches=(engine, verb) not in ONLY_AFTER_A_COLLAPSE)
    assert bool(found) == ((engine, verb) in WAITING), found
    assert short_products(text) == []


@pytest.mark.parametrize(
    ("model", "method", "verb", "on_a_cpu"),
    [
        (Rotating, plain(), "log_likelihood", "conditional"),
        (Rotating, plain(smoother="rejection"), "sample_paths", "open loop"),
        (HeavyTailed, None, "simulate", "open loop"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (Rotating, plain(), "smooth", "float scatter"),
                (Rotating, plain(smoother="hurzeler-kunsch"), "sample_paths", "open loop"),
                (Rotating, plain(smoother="conditional"), "sample_paths", "conditional"),
                (Foreign, plain(threshold=1.0), "stream", "conditional"),
            ]
        ),
    ],
)
@pytest.mark.parametrize("platform", ["cuda", pytest.param("cpu", marks=pytest.mark.slow)])
def test_the_check_finds_what_a_cpus_path_holds(model, method, verb, on_a_cpu, platform):
    assert on_a_cpu in waits(lowered(model(), method, verb, platform))
    with accelerator_path():
        assert waits(lowered(model(), method, verb, platform)) == {}


def test_the_check_finds_a_short_product_and_a_loop_that_stops_at_the_true_length():
    def function(x, length):
        step = lambda x, _: (jax.lax.fori_loop(0, length, lambda _, x: x @ x, x), None)  # noqa: E731
        return jax.lax.scan(step, x, length=len(Y))[0]

    text = text_of(function, np.eye(2), 3)
    assert len(short_products(text)) == 1 and waits(text) == {"open loop": 1}


def test_the_kalman_filter_does_not_ask_whether_it_has_settled():
    def text():
        return text_of(lambda model: smc.filter(model, LONG[:2000]).mean, Linear())

    assert waits(text(), [2000]) == {"conditional": 1}
    with accelerator_path():
        assert waits(text(), [2000]) == {}


@pytest.mark.slow
@pytest.mark.parametrize("model", [Linear, smc.models.LocalLevel, hmm])
@pytest.mark.parametrize("verb", [smc.filter, smc.smooth])
def test_one_long_series_has_a_time_loop_only_to_fall_back_on(model, verb):
    with accelerator_path():
        text = text_of(lambda model: verb(model, LONG).mean, model())
    assert waits(text, [len(LONG)]) == {} and short_products(text) == []
    assert in_time_loops(text, [len(LONG)], enters_branches=False) == {}


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["covariance", "forward-backward", "bootstrap"])
def test_em_and_online_steps_do_not_wait_or_shorten_a_product(engine):
    def learn(state):
        return jax.lax.scan(lambda s, y: (smc.online_step(s, y), None), state, Y[1:])[0].model

    model, method = ENGINES[engine]
    with accelerator_path():
        state = smc.online_init(model(), Y[0], key=jax.random.key(0), method=method)
        texts = text_of(learn, state), lowered(model(), method, "fit_step", optimizer=smc.EM())
    for text in texts:
        assert waits(text) == {} and short_products(text) == []
