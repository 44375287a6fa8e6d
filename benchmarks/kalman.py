"""The Kalman engine against statsmodels and dynamax, and against reference answers.

Run `python -m benchmarks.kalman [speed] [gaps] [forms] [scaling] [newton] [accuracy]`.
"""

import functools
import itertools
import sys
import time

import jax
import numpy as np

import smcjax as smc
from benchmarks.timing import print_machine, print_table, side_by_side

STEPS = 10_000
SIZES = (4, 2), (10, 5), (32, 16)


def problem(states, channels, steps=STEPS):
    rng = np.random.default_rng(0)

    def cov(size):
        factor = rng.normal(size=(size, 2 * size))
        return factor @ factor.T / (2 * size)

    model = smc.LinearGaussian(
        initial_mean=rng.normal(size=states),
        initial_cov=cov(states),
        transition_matrix=0.95 * np.linalg.qr(rng.normal(size=(states, states)))[0],
        transition_cov=cov(states),
        observation_matrix=rng.normal(size=(channels, states)),
        observation_cov=cov(channels),
    )
    return model, np.array(smc.simulate(model, steps, key=jax.random.key(0))[1])


def moments(model, y, smoothed, form="covariance"):
    posterior = (smc.smooth if smoothed else smc.filter)(model, y, method=smc.Kalman(form))
    return posterior.log_likelihood, posterior.mean, posterior.cov


compiled = jax.jit(moments, static_argnums=(2, 3))


def ours(model, y, smoothed, form="covariance"):
    """Under `jit`, as dynamax is, and from NumPy data."""
    return lambda: compiled(model, y, smoothed, form)


def eager(model, y, smoothed):
    """Without `jit`, so that every call checks its values and copies its results."""
    return lambda: moments(model, y, smoothed)


def statsmodels(model, y, smoothed):
    """Asked for the states alone, and with its shortcut for a settled covariance left on."""
    from statsmodels.tsa.statespace import kalman_smoother

    model, size = jax.tree.map(np.array, model), len(model.initial_mean)
    peer = kalman_smoother.KalmanSmoother(y.shape[1], size, size)
    peer.bind(y)
    peer["transition"], peer["state_cov"] = model.transition_matrix, model.transition_cov
    peer["design"], peer["obs_cov"] = model.observation_matrix, model.observation_cov
    peer["selection"] = np.eye(size)
    peer.initialize_known(model.initial_mean, model.initial_cov)
    peer.smoother_output = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV

    def work():
        if smoothed:
            found = peer.smooth()
            return found.llf, found.smoothed_state.T, found.smoothed_state_cov.T
        found = peer.filter()
        return found.llf, found.filtered_state.T, found.filtered_state_cov.T

    return work


def dynamax(model, y, smoothed):
    from dynamax.linear_gaussian_ssm import inference

    params = inference.make_lgssm_params(
        model.initial_mean,
        model.initial_cov,
        model.transition_matrix,
        model.transition_cov,
        model.observation_matrix,
        model.observation_cov,
    )

    @jax.jit
    def work(params, y):
        if smoothed:
            found = inference.lgssm_smoother(params, y)
            return found.marginal_loglik, found.smoothed_means, found.smoothed_covariances
        found = inference.lgssm_filter(params, y)
        return found.marginal_loglik, found.filtered_means, found.filtered_covariances

    return lambda: work(params, y)


def race(contenders, rounds=5):
    """`side_by_side`, whose first round also shows that the answers are equal."""
    answers = []

    def checked(work):
        def first():
            answers.append(jax.block_until_ready(work()))
            return answers[-1]

        calls = iter([first])
        return lambda: next(calls, work)()

    times = side_by_side({name: checked(work) for name, work in contenders.items()}, rounds)
    for answer in answers[1:]:
        for a, b in zip(answers[0], answer, strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-6)
    return times


def speed():
    rows = []
    for (states, channels), smoothed in itertools.product(SIZES, (False, True)):
        model, y = problem(states, channels)
        contenders = {
            f.__name__: f(model, y, smoothed) for f in (ours, eager, statsmodels, dynamax)
        }
        warm, compiling = race(contenders, 9 if states < 32 else 3)
        peer = min(warm["statsmodels"], warm["dynamax"])
        work = f"{'smoother' if smoothed else 'filter'}, {states} × {channels}"
        ratios = peer / warm["ours"], peer / warm["eager"]
        rows.append([work, *(1e3 * s for s in warm.values()), *ratios, compiling["ours"]])
    header = "Work", "smcjax, ms", "Without jit", "statsmodels", "dynamax", "Ratio", "Without jit"
    print_table([*header, "Compiling, s"], rows)


def gaps():
    """With a tenth of the values missing, no covariance settles. dynamax takes no gaps."""
    rows = []
    for (states, channels), smoothed in itertools.product(SIZES, (False, True)):
        model, y = problem(states, channels)
        y[np.random.default_rng(1).random(y.shape) < 0.1] = np.nan
        warm, _ = race({f.__name__: f(model, y, smoothed) for f in (ours, statsmodels)}, 3)
        work = f"{'smoother' if smoothed else 'filter'}, {states} × {channels}"
        rows.append([work, *(1e3 * s for s in warm.values()), warm["statsmodels"] / warm["ours"]])
    print_table(["Work with gaps", "smcjax, ms", "statsmodels", "Ratio"], rows)


def forms():
    model, y = problem(*SIZES[0])
    names = "covariance", "square-root", "information", "parallel"
    warm, compiling = race({form: ours(model, y, True, form) for form in names})
    print_table(
        ["Form", "Smoother, ms", "Compiling, s"], [[f, 1e3 * warm[f], compiling[f]] for f in names]
    )


def scaling():
    """The smoother, with gaps. Memory is XLA's own count of its outputs and temporaries."""
    rows = []
    for steps in 10**3, 10**4, 10**5, 10**6:
        model, y = problem(*SIZES[0], steps)
        y[np.random.default_rng(1).random(y.shape) < 0.1] = np.nan
        start = time.perf_counter()
        program = compiled.lower(model, y, True).compile()
        compiling, memory = time.perf_counter() - start, program.memory_analysis()
        warm, _ = side_by_side({"ours": functools.partial(program, model, y)}, 5)
        size = memory.temp_size_in_bytes + memory.output_size_in_bytes
        rows.append([f"{steps:,}", round(1e9 * warm["ours"] / steps), size // steps, compiling])
    print_table(["T", "ns a step", "Bytes a step", "Compiling, s"], rows)


def newton(count=200):
    """One Newton step of ARMA(2, 1) on 500 observations: score, Hessian and line search."""
    model, keys = (
        smc.models.ARMA(ar=[0.5, 0.2], ma=[0.3]),
        jax.random.split(jax.random.key(0), count),
    )
    begin = jax.vmap(lambda key: smc.fit_init(model, smc.simulate(model, 500, key=key)[1]))
    states = jax.jit(begin)(keys)
    batches = {
        "vmap": jax.vmap(smc.fit_step),
        "lax.map": functools.partial(jax.lax.map, smc.fit_step),
    }
    warm, compiling = side_by_side(
        {name: functools.partial(jax.jit(f), states) for name, f in batches.items()}, 3
    )
    rows = [[name, 1e3 * warm[name] / count, compiling[name]] for name in batches]
    print_table([f"Newton step, {count} series", "ms a series", "Compiling, s"], rows)


def accuracy():
    """Needs `SMCJAX_DATA`. A fit's shortfall is scored in float64, whatever its own precision."""
    from tests import reference
    from tests.gaussian import cases

    makers = {name: functools.partial(cases.arma, name) for name in cases.ARMA_NAMES}
    for name, diffuse in itertools.product(("nile", "nile_gaps"), (False, True)):
        makers[name + ", diffuse" * diffuse] = functools.partial(cases.nile, name, diffuse)
    rows = []
    for name, make in makers.items():
        case = make()
        score = functools.partial(smc.log_likelihood, y=case.y, inputs=case.inputs)
        errors = [score(case.model) - case.log_likelihood]
        if name in cases.ARMA_NAMES:
            inputs = {"inputs": case.inputs, "future_inputs": case.future_inputs}
            ahead = smc.forecast(case.model, case.y, 5, **inputs).observations
            known = reference.case(name)["forecast_5"]
            errors += [ahead.mean - np.array(known["mean"]), ahead.std - np.array(known["sd"])]
        rows.append([name, f"{np.abs(np.hstack(errors)).max():.0e}"])
        for is_double in True, False:
            with jax.enable_x64(is_double):
                fit = smc.fit(make().start, case.y, inputs=case.inputs)
                error = f"{case.error_of(fit):.2%}" if case.std_errors else "no reference"
            shortfall = f"{case.maximum - float(score(fit.model)):.0e}"
            rows[-1] += [shortfall if fit.converged else fit.status, error]
    fitted = "Shortfall, nats", "Standard errors"
    print_table(["Case", "Largest error", *fitted, *(f"{h}, float32" for h in fitted)], rows)


PARTS = {part.__name__: part for part in (speed, gaps, forms, scaling, newton, accuracy)}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_machine()
    for name in sys.argv[1:] or PARTS:
        jax.clear_caches()
        PARTS[name]()
