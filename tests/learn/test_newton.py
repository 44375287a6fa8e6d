"""The Newton control on functions with known derivatives. A model is its coordinates."""

import numpy as np
import pytest

from smcjax.learn.kernels import Measurement, Point, Run
from smcjax.learn.newton import MOST_RUNS, Memory, Newton
from smcjax.learn.objective import Outcome
from smcjax.learn.search import Best, LineSearch, search
from smcjax.learn.status import Status, Verdict

HESSIAN, TOP = np.array([[400.0, 30.0], [30.0, 4.0]]), np.array([1.0, -2.0])


@pytest.fixture(autouse=True)
def nothing_compiles(compiled):
    with np.errstate(all="ignore"):
        yield
    assert compiled == []


def quadratic(x, hessian=HESSIAN):
    return -(x - TOP) @ hessian @ (x - TOP) / 2, -hessian @ (x - TOP), hessian


def optimize(function, start, bounded=False, noise=0.0, seed=0, most=200, two_ends=False):
    """`function` gives the value, score and information. `noise` is in the score, in errors."""
    x, size, random = np.array(start, float), len(start), np.random.default_rng(seed)
    memory = Memory.start(x, noise > 0, 1, size, size)
    for steps in range(1, most + 1):  # noqa: B007
        value, score, information = function(x)
        error = noise * np.linalg.cholesky(HESSIAN) @ random.normal(size=2) if noise else 0 * x
        spread = noise**2 * HESSIAN if noise else 0 * information
        run = Run(np.array([value]), score + error, information, spread, *np.array([100.0, 0.0]))
        kinds = np.ones(size, bool), np.full(size, bounded), np.full(size, two_ends)
        point = Point(x, *kinds, np.arange(size), np.eye(size))

        def trial(move, x=x, value=value, error=error):
            return function(x + move)[0] - value + error @ move, x + move

        x, memory, report = Newton().advance(x, memory, Measurement(point, run, 0.0, trial))
        if report.outcome != Outcome.RUNNING or memory.shortage > 1:
            break
    return x, memory, Outcome(int(report.outcome)), steps


def test_a_quadratic_takes_one_move_and_gives_the_inverse_information():
    x, memory, outcome, steps = optimize(quadratic, [50.0, 50.0])
    assert (outcome, steps) == (Outcome.MAXIMUM, 2) and x == pytest.approx(TOP)
    np.testing.assert_allclose(memory.covariance.covariance, np.linalg.inv(HESSIAN))


def test_a_curved_valley_is_followed_to_its_end():
    def rosenbrock(x):
        a, b = x
        score = [400 * a * (b - a**2) + 2 * (1 - a), -200 * (b - a**2)]
        information = [[1200 * a**2 - 400 * b + 2, -400 * a], [-400 * a, 200]]
        return -100 * (b - a**2) ** 2 - (1 - a) ** 2, np.array(score), np.array(information)

    x, _, outcome, _ = optimize(rosenbrock, [-1.2, 1.0])
    assert outcome == Outcome.MAXIMUM and x == pytest.approx([1, 1], abs=1e-4)


def test_a_start_on_a_saddle_leaves_it():
    def wells(x):
        return -np.sum((x**2 - 1) ** 2), -4 * x * (x**2 - 1), np.diag(12 * x**2 - 4)

    x, _, outcome, _ = optimize(wells, [0.0, 1.0])
    assert outcome == Outcome.MAXIMUM and abs(x) == pytest.approx([1, 1], abs=1e-4)


def test_a_ridge_is_no_maximum():
    _, memory, outcome, _ = optimize(lambda x: quadratic(x, np.ones((2, 2))), [3.0, 3.0])
    assert outcome == Outcome.RIDGE and memory.covariance.flat.all()


@pytest.mark.parametrize(("bounded", "expected"), [(True, Outcome.MAXIMUM), (False, Outcome.RIDGE)])
def test_a_coordinate_that_runs_away_is_at_an_edge_only_if_it_is_constrained(bounded, expected):
    _, memory, outcome, _ = optimize(
        lambda x: (-np.exp(x[0]), -np.exp(x), np.exp(x)[None]), [0.0], bounded
    )
    found = memory.covariance
    assert (outcome, found.at_edge[0], found.withheld[0]) == (expected, bounded, True)


def test_a_move_to_where_the_derivatives_fail_is_taken_back():
    def holed(x):
        """The first search from 3 ends at -0.98, where only the value is finite."""
        failure = np.nan if -1.1 < x[0] < -0.9 else 1
        return -np.cosh(x[0]), -np.sinh(x) * failure, np.cosh(x)[None]

    assert optimize(holed, [3.0], most=1)[0] == pytest.approx([-0.98], abs=0.01)
    assert optimize(holed, [3.0], most=2)[0] == [3.0]
    assert optimize(holed, [-1.0])[2:] == (Outcome.FAILED, 1)


def test_a_score_that_no_move_bears_out_stalls():
    assert optimize(lambda x: (0.0, np.ones(1), np.eye(1)), [0.0])[2] == Outcome.STALLED


@pytest.mark.parametrize("seed", range(5))
def test_noise_is_averaged_until_it_costs_little(seed):
    x, memory, outcome, _ = optimize(quadratic, [2.0, 0.0], noise=0.08, seed=seed)
    assert outcome == Outcome.MAXIMUM and 4 <= memory.count <= MOST_RUNS
    assert -quadratic(x)[0] < 0.03


def test_noise_that_averaging_cannot_remove_asks_for_more_particles():
    _, memory, outcome, _ = optimize(quadratic, TOP, noise=1.0)
    assert outcome == Outcome.RUNNING and memory.shortage > 1


@pytest.mark.parametrize(
    ("peak", "found"), [(1.0, 1.0), (8.0, 8.0), (100.0, 16.0), (1 / 16, 1 / 16)]
)
def test_the_line_search_doubles_or_halves_towards_the_peak(peak, found):
    def trial(length):
        return length - length**2 / (2 * peak), length

    first = LineSearch(Best(0, 0.0, None), 1.0, np.float64(1), 16.0, 0.25, 30)
    assert search(trial, first).best.result == found


@pytest.mark.parametrize("status", Status)
def test_a_verdict_is_read_back_from_its_text(status):
    for reason in "", "a: b. c":
        assert Verdict.read(str(Verdict(status, reason))) == Verdict(status, reason)
