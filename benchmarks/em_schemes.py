"""Ways to accelerate EM, beside `smc.EM()`. `python -m benchmarks.em_schemes [case ...]`

A scheme sees EM as a map of vectors, which also gives the log-likelihood of its argument. It
yields its estimate after each E-step. A safeguard reads the E-step that comes next anyway, so only
a refused point costs one more. The real series need SMCJAX_DATA.
"""

import argparse
import functools
import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import optimize

import smcjax as smc
from benchmarks import cases, em
from benchmarks.timing import print_machine, print_table
from smcjax import dist

CLOSE, CLOSE_IN_NOISE = 1e-3, 0.05  # nats
EXACT = em.EXACT | {
    "level_zero_variance": lambda: (
        smc.models.LocalLevel(),
        np.random.default_rng(1).normal(size=200),
        {},
    )
}
USUAL = (
    *("nile_local_level", "level_zero_variance", "linear_3_states", "linear_singular_maximum"),
    *("hmm_4_states", "polio_poisson_ar1", "sv_pound_dollar"),
)


def plain(step, x):
    while True:
        yield (x := step(x)[0])


def squarem(step, x, slack=1.0):
    """S3 of Varadhan and Roland (2008), with the step bound and the slack of their R package."""
    longest, (once, value) = 1.0, step(x)
    yield once
    while True:
        yield (twice := step(once)[0])
        r, v = once - x, twice - 2 * once + x
        length = np.clip(np.nan_to_num(np.linalg.norm(r) / np.linalg.norm(v)), 1, longest)
        x = x + 2 * length * r + length**2 * v
        if length > 1.01:
            x = step(x)[0]
            yield twice
        once, reached = step(x)
        if reached >= value - slack:
            longest *= 4 if length == longest else 1
        else:
            yield twice
            longest = max(longest / 4, 1) if length == longest else longest
            x, (once, reached) = twice, step(twice)
        value = reached
        yield once


def anderson(step, x, slack=0.01, order=10):
    """Damped Anderson with restarts (Henderson and Varadhan, 2019), with their constants."""
    order, trust, (image, value) = min(order, -(-len(x) // 2)), 0, step(x)
    yield image
    xs, residuals = [x], [image - x]
    x, (image, value) = image, step(image)
    while True:
        before = value
        for _ in range(order):
            yield image
            xs, residuals = [*xs, x], [*residuals, image - x]
            moves, changes = np.diff(xs, axis=0).T, np.diff(residuals, axis=0).T
            weights = _ridge(changes, image - x, (1 + 1.2 ** (25 - trust)) ** -0.5)
            trial = image - (moves + changes) @ weights
            found = step(trial)
            if found[1] >= value - slack:
                x, (image, value), trust = trial, found, trust + 1
            else:
                yield image
                x, (image, value) = image, step(image)
        xs, residuals = xs[-1:], residuals[-1:]
        trust = max(trust - order, -50) if value < before else trust


def _ridge(matrix, target, share):
    """The ridge regression whose norm is this share of that of least squares."""
    if not np.isfinite(matrix).all():
        return np.zeros(matrix.shape[1])
    u, d, vt = np.linalg.svd(matrix, full_matrices=False)

    def weights(log_penalty):
        return d * (target @ u) / (d**2 + np.exp(log_penalty))

    def excess(log_penalty):
        return np.linalg.norm(weights(log_penalty)) - share * np.linalg.norm(weights(-200))

    return weights(optimize.brentq(excess, -200, 200)) @ vt


class Rescaled(smc.Model):
    """y sees a + b x, for the AR(1) state x of a model."""

    model: cases.LatentAR
    a: float = 0.0
    b: float = smc.param(1.0, smc.positive)

    def initial(self, u):
        return self.model.initial(u)

    def transition(self, x, u):
        return self.model.transition(x, u)

    def observation(self, x, u):
        return self.model.observation(self.a + self.b * x, u)

    def reduced(self):
        model = self.model
        return model.replace(mu=self.a + self.b * model.mu, sigma=self.b * model.sigma)


def rebased(new, states, y):
    """y sees B x, and it is B x that starts from N(0, I). A Newton step from I finds B."""
    eye, loadings = jnp.eye(len(new.initial_mean)), new.observation_matrix
    squares = states.cov + states.mean[:, :, None] * states.mean[:, None]
    weighted, total = jnp.linalg.solve(new.observation_cov, loadings).T, squares.sum(axis=0)
    score = weighted @ (y.T @ states.mean - loadings @ total) + eye - squares[0]
    curvature = jnp.kron(weighted @ loadings, total) + jnp.kron(eye, eye + squares[0])
    basis = eye + jnp.linalg.solve(curvature, score.ravel()).reshape(eye.shape)
    return new.replace(
        transition_matrix=basis @ new.transition_matrix @ jnp.linalg.inv(basis),
        transition_cov=basis @ new.transition_cov @ basis.T,
    )


def rescaled_level(new, states, y):
    """y sees a + b x. The flat start of b x leaves log b, and a Newton step from 1 finds b."""
    level = states.mean - states.mean.mean()
    squares = (level @ level + states.std @ states.std) / new.obs_var
    b = (level @ y / new.obs_var + 2) / (squares + 1)
    return new.replace(level_var=b**2 * new.level_var)


def em_maps(start, y, **options):
    """The EM step, and that of parameter expansion if there is one."""

    def textbook(model, key):
        return smc.em_step(model, y, key=key, **options)

    def of_linear(model, key):
        new, value = textbook(model, key)
        return expand(new, smc.smooth(model, y), np.asarray(y)), value

    def of_latent_ar(model, key):
        wide, value = textbook(Rescaled(model=model), key)
        return wide.reduced(), value

    expand = {smc.LinearGaussian: rebased, smc.models.LocalLevel: rescaled_level}.get(type(start))
    return textbook, of_latent_ar if isinstance(start, cases.LatentAR) else expand and of_linear


def coordinates(start, fixed=()):
    """Maps from a model to an unconstrained vector, and back."""
    if not isinstance(start, smc.HMM):
        return lambda a: smc.unconstrain(a, fixed)[0], smc.unconstrain(start, fixed)[1]

    def logs(model):  # `unconstrain` would change its coordinates with a row's largest entry
        loc, scale = model.emissions.loc, model.emissions.scale
        return ravel_pytree((jnp.log(model.transition_probs), loc, jnp.log(scale)))

    def rebuild(x):
        logits, loc, log_scale = logs(start)[1](x)
        emissions = dist.Normal(loc, jnp.exp(log_scale))
        return start.replace(transition_probs=jax.nn.softmax(logits), emissions=emissions)

    return lambda model: logs(model)[0], rebuild


def on_vectors(em_map, flatten, rebuild):
    @jax.jit
    def compiled(x, seed):
        new, value = em_map(rebuild(x), jax.random.key(seed))
        return flatten(new), jnp.where(jnp.isfinite(flatten(new)).all(), value, jnp.nan)

    def with_seeds(seeds):
        return lambda x: tuple(np.asarray(a, float) for a in compiled(x, next(seeds)))

    return with_seeds


def exact_row(name, most):
    start, y, options = EXACT[name]()
    fit = smc.fit(start, y, optimizer=smc.EM(), **options)
    start = jax.tree.map(lambda a: jnp.asarray(a[0]), fit.parameter_history)
    (flatten, rebuild), top = coordinates(start, **options), fit.log_likelihood
    value = jax.jit(lambda x: smc.log_likelihood(rebuild(x), y))

    def cell(values):
        for count, reached in enumerate(itertools.islice(values, most), 1):
            if reached > top - CLOSE:
                return count
        return f"{top - reached:.2g} short"

    row = [name]
    for em_map in em_maps(start, y, **options):
        step = em_map and on_vectors(em_map, flatten, rebuild)(itertools.repeat(0))
        for scheme in plain, squarem, anderson:
            row.append(cell(map(value, scheme(step, np.asarray(flatten(start))))) if step else "")
    return *row, cell([*fit.history[1:], top])


def noisy_rows(name, method, keys, most):
    """An estimate is the mean of the last quarter of the iterates, scored every five E-steps."""
    case = cases.case(name)
    start, options = case.model(), {"inputs": case.inputs, "method": method}
    flatten, rebuild = coordinates(start)
    maps = [on_vectors(a, flatten, rebuild) for a in em_maps(start, case.y, **options)]

    def short(model):
        return np.nan_to_num(case.exact(model)[0], nan=np.inf)

    def run(scheme, step):
        path = list(itertools.islice(scheme(step, np.asarray(flatten(start), float)), most))
        at = functools.cache(lambda n: short(rebuild(np.mean(path[3 * n // 4 : n], axis=0))))
        return next((n for n in range(5, most + 1, 5) if at(n) < CLOSE_IN_NOISE), np.inf), at(most)

    def cell(runs):
        counts, shorts = np.transpose(list(runs))
        count = np.median(counts)
        return f"{f'{count:g}' if count < np.inf else 'never'} ({shorts.max():.2g})"

    fits = [
        smc.fit(start, case.y, key=jax.random.key(seed), optimizer=smc.EM(), **options)
        for seed in range(keys)
    ]
    own = cell((fit.num_iterations, short(fit.model)) for fit in fits)
    for label, seeds in ("fresh keys", itertools.count), ("one key", itertools.repeat):
        slack = 1.0 if seeds is itertools.count else 0.01
        cells = (
            cell(run(scheme, step(seeds(most * seed))) for seed in range(keys))
            for step in maps
            for scheme in (plain, squarem, functools.partial(anderson, slack=slack))
        )
        yield f"{name}, {label}", *cells, own if seeds is itertools.count else ""


def report(names, method, keys, most, most_in_noise):
    print_machine()
    schemes = "plain", "SQUAREM", "Anderson", "expanded", "and SQUAREM", "and Anderson", "smc.EM()"
    if exact := [name for name in names if name in EXACT]:
        with jax.enable_x64(True):
            title = f"E-steps to {CLOSE} nats, of {most}"
            print_table((title, *schemes), (exact_row(name, most) for name in exact))
    if real := [name for name in names if name not in EXACT]:
        rows = (row for name in real for row in noisy_rows(name, method, keys, most_in_noise))
        title = f"median E-steps to {CLOSE_IN_NOISE} nats (worst shortfall after {most_in_noise})"
        print_table((title, *schemes), rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", default=USUAL)
    parser.add_argument("--keys", type=int, default=3)
    parser.add_argument("--particles", type=int, default=256)
    parser.add_argument("--smoother", default="mcmc")
    parser.add_argument("--most", type=int, default=600)
    parser.add_argument("--most-in-noise", type=int, default=60)
    given = parser.parse_args()
    particles = smc.Particles(given.particles, smoother=given.smoother)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        report(given.names, particles, given.keys, given.most, given.most_in_noise)
