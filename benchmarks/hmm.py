"""Hidden Markov models and grids: speed against hmmlearn and dynamax, scaling, and accuracy.

python -m benchmarks.hmm [speed] [batch] [scaling] [accuracy]
"""

import functools
import importlib.util
import itertools
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import smcjax as smc
from benchmarks.timing import print_machine, print_table, seconds, side_by_side
from smcjax import dist


def gaussian_hmm(num_states):
    random = np.random.default_rng(num_states)
    moves = random.dirichlet(np.full(num_states, 4), num_states)
    return smc.HMM(
        initial_probs=np.full(num_states, 1 / num_states),
        transition_probs=0.8 * np.eye(num_states) + 0.2 * moves,
        emissions=dist.Normal(np.linspace(-3, 3, num_states), random.uniform(0.5, 1, num_states)),
    )


def as_hmmlearn(model, **options):
    from hmmlearn.hmm import GaussianHMM

    peer = GaussianHMM(len(model.initial_probs), init_params="", covars_prior=0, **options)
    peer.startprob_, peer.transmat_ = map(np.array, (model.initial_probs, model.transition_probs))
    peer.means_ = np.array(model.emissions.loc)[:, None]
    peer.covars_ = np.array(model.emissions.scale)[:, None] ** 2
    return peer


@jax.jit
def by_smcjax(model, y):
    posterior = smc.smooth(model, y)
    return posterior.log_likelihood, posterior.probs


@jax.jit
def by_dynamax(model, y):
    from dynamax.hidden_markov_model import hmm_smoother

    densities = jax.scipy.stats.norm.logpdf(y[:, None], model.emissions.loc, model.emissions.scale)
    posterior = hmm_smoother(model.initial_probs, model.transition_probs, densities)
    return posterior.marginal_loglik, posterior.smoothed_probs


def race(num_states, num_steps):
    model = gaussian_hmm(num_states)
    y = smc.simulate(model, num_steps, key=jax.random.key(0))[1]
    column, peer = np.array(y)[:, None], as_hmmlearn(model, implementation="scaling")
    peers = {"hmmlearn": lambda: peer.score_samples(column)}
    if importlib.util.find_spec("dynamax"):
        importlib.import_module("dynamax.hidden_markov_model")
        peers["dynamax"] = lambda: by_dynamax(model, y)
    compiling = seconds(lambda: by_smcjax(model, y))
    for work in peers.values():
        for ours, theirs in zip(by_smcjax(model, y), work(), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-10)
    warm, _ = side_by_side({"smcjax": lambda: by_smcjax(model, y), **peers}, rounds=101)
    names = "smcjax", "hmmlearn", "dynamax"
    each = [round(1e9 * warm[n] / num_steps) if n in warm else "not installed" for n in names]
    ratio = min(warm[name] for name in peers) / warm["smcjax"]
    return [num_states, *each, ratio, compiling - warm["smcjax"]]


def speed():
    """From observations to the log-likelihood and the smoothed probabilities; T = 10,000."""
    header = ["States", "smcjax, ns a step", "hmmlearn", "dynamax", "Ratio", "Compile, s"]
    print_table(header, [race(num_states, 10_000) for num_states in (3, 16, 64)])


def batch(num_series=1000, num_steps=500, num_iterations=10):
    """Baum-Welch on many three-state series at once, each with its own parameters."""
    model = gaussian_hmm(3)
    keys = jax.random.split(jax.random.key(0), num_series)
    ys = jax.vmap(lambda key: smc.simulate(model, num_steps, key=key)[1])(keys)

    def one(y):
        fitted, _ = jax.lax.scan(lambda m, _: smc.em_step(m, y), model, length=num_iterations)
        return fitted.emissions.loc

    def theirs():
        options = {"implementation": "scaling", "n_iter": num_iterations, "tol": -np.inf}
        return [as_hmmlearn(model, **options).fit(y[:, None]).means_[:, 0] for y in np.array(ys)]

    programs = {
        "vmap": jax.jit(jax.vmap(one)),
        "lax.map, 20 at a time": jax.jit(lambda ys: jax.lax.map(one, ys, batch_size=20)),
        "lax.map": jax.jit(lambda ys: jax.lax.map(one, ys)),
    }
    ours = {name: functools.partial(program, ys) for name, program in programs.items()}
    first, expected = {name: seconds(work) for name, work in ours.items()}, theirs()
    for work in ours.values():
        np.testing.assert_allclose(work(), expected, atol=1e-8)
    warm, _ = side_by_side({**ours, "hmmlearn": theirs}, rounds=1)
    count = num_series * num_iterations
    rows = [
        [name, 1e6 * took / count, warm["hmmlearn"] / took, first.get(name, took) - took]
        for name, took in warm.items()
    ]
    print_table(["Program", "µs an EM step a series", "Ratio", "Compile, s"], rows)


def scaling():
    """Three states. Memory is what XLA allocates for temporaries and results."""
    model, rows = gaussian_hmm(3), []
    whole = smc.simulate(model, 10**6, key=jax.random.key(0))[1]
    for y in (whole[: 10**power] for power in (3, 4, 5, 6)):
        programs = []
        jax.clear_caches()
        compiling = seconds(lambda y=y, to=programs: to.append(by_smcjax.lower(model, y).compile()))
        warm, _ = side_by_side({"run": lambda y=y, run=programs[0]: run(model, y)})
        memory = programs[0].memory_analysis()
        size = memory.temp_size_in_bytes + memory.output_size_in_bytes
        rows.append([f"{len(y):,}", round(1e9 * warm["run"] / len(y)), size // len(y), compiling])
    print_table(["T", "ns a step", "Bytes a step", "Compile, s"], rows)


def reference_fits():
    """The name of each reference case, and the arguments of its fit."""
    quakes, oil, polio = map(smc.datasets.load, ("earthquakes", "oil", "polio"))
    for count, stationary in itertools.product((2, 3), (False, True)):
        start = smc.HMM.from_data(quakes.y, count, dist.Poisson, stationary=stationary)
        yield f"earthquakes_hmm{count}" + "_stationary" * stationary, start, quakes, None
    yield "sv_oil", smc.models.StochasticVolatility(), oil, smc.Grid(-4, 7)
    start = smc.models.PoissonAR(coefficients=np.zeros(5))
    yield "polio_poisson_ar1", start, polio, smc.Grid(-6, 6, 128)


def accuracy():
    """Default fits from generic starts. Needs the reference data that SMCJAX_DATA names."""
    from tests import reference

    rows = []
    for precision in ("float64", "float32"):
        with jax.enable_x64(precision == "float64"), warnings.catch_warnings(action="ignore"):
            fits = [
                (name, smc.fit(start, data.y, inputs=data.inputs, method=method), data, method)
                for name, start, data, method in reference_fits()
            ]
        for name, fit, data, method in fits:
            case, worst = reference.case(name), "no reference"
            model = jax.tree.map(lambda a: jnp.asarray(a, float), fit.model)
            if isinstance(model, smc.HMM):  # rows that sum to 1 only in float32 would add nats
                free, rebuild = smc.unconstrain(model)
                model = rebuild(free)
            reached = smc.log_likelihood(model, data.y, inputs=data.inputs, method=method)
            if "standard_errors" in case:
                errors = fit.std_errors
                slopes = getattr(errors, "coefficients", [])
                ours = np.hstack([errors.mu, slopes, errors.phi, errors.sigma])
                worst = f"{np.abs(ours / list(case['standard_errors'].values()) - 1).max():.3%}"
            short = f"{case['loglik'] - reached:.1e}"
            rows.append([name, precision, fit.status.split(":")[0], len(fit.history), short, worst])
    print_table(["Case", "Precision", "Status", "Steps", "Nats short", "Worst std error"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_machine()
    parts = {part.__name__: part for part in (speed, batch, scaling, accuracy)}
    for name in sys.argv[1:] or parts:
        parts[name]()
