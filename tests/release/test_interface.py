"""Every name, call and flag of the release still works. `docs/reference.md` may only grow."""

import functools
import importlib
import json
import re

import jax
import numpy as np
import pytest

import smcjax as smc
from tests.release.cases import FOLDER
from tests.release.interface import accepts_every_call, flags, parsers
from tests.test_public_names import members, public_names, signature

LINE = re.compile(r"^(\S+) (\w+)\.?(\w*)(.*)$", re.MULTILINE)
NAMES = LINE.findall((FOLDER / "names.txt").read_text())
FLAGS = json.loads((FOLDER / "flags.json").read_text())


@functools.cache
def results():
    """The classes of what the calls return, whatever their names and modules. Nothing compiles."""
    ar, y, key = smc.models.AR(), np.array([0.0, 1.0, 3.0, 2.0]), jax.random.key(0)
    hmm = smc.HMM(transition_probs=np.full((2, 2), 0.5), emissions=smc.dist.Normal([0.0, 1.0]))
    particles = smc.Particles(8, proposal="bootstrap")
    calls = {
        "GaussianPosterior": lambda: smc.filter(ar, y),
        "DiscretePosterior": lambda: smc.filter(hmm, y),
        "ParticlePosterior": lambda: smc.filter(hmm, y, key=key, method=particles),
        "Forecast": lambda: smc.forecast(hmm, y, 1),
        "Marginals": lambda: smc.forecast(hmm, y, 1).observations,
        "Stacked": lambda: smc.filter(hmm, smc.Panel([y, y])),
        "FilterState": lambda: smc.filter_init(hmm, y[0]),
        "FitState": lambda: smc.fit_init(ar, y),
        "OnlineState": lambda: smc.online_init(hmm, y[0]),
    }
    found = {}
    for name, call in calls.items():
        jax.eval_shape(lambda name=name, call=call: found.update({name: [type(call())]}))
    found["Posterior"] = [found[name][0] for name in calls if name.endswith("Posterior")]
    in_dist = (getattr(smc.dist, name) for name in smc.dist.__all__)
    found["Distribution"] = [one for one in in_dist if isinstance(one, type)]
    return found


def owners(section, name):
    if section == "Results":
        return results()[name]
    module = importlib.import_module(section)
    assert name in module.__all__, f"{section}.{name} is gone"
    return [getattr(module, name)]


@pytest.mark.parametrize("section", sorted({section for section, *_ in NAMES}))
def test_every_name_is_still_there_and_accepts_every_call(section):
    listed, broken = public_names(), []
    for _, name, member, old in (line for line in NAMES if line[0] == section):
        for owner in owners(section, name):
            if not member:
                new = signature(owner) if old else ""
            elif owner is smc.Model and not old:  # optional methods, which only a subclass has
                new = "" if (section, f"{name}.{member}") in listed else None
            else:
                new = members(owner).get(member)
            if new is None or not (accepts_every_call(new, old) if new and old else new == old):
                broken.append(f"{name}.{member}".rstrip(".") + f"{old} is now {new!r}")
    assert broken == []


@pytest.mark.parametrize(
    ("new", "accepts"),
    [
        ("(a, b=1, *, c=2)", True),
        ("(a, b=1, d=0, *, e=0, c=2, **more)", True),
        ("(z, b=1, *, c=2)", False),
        ("(a, b=3, *, c=2)", False),
        ("(a, d=0, b=1, *, c=2)", False),
        ("(a, *, b=1, c=2)", False),
        ("(a, /, b=1, *, c=2)", False),
        ("(a, b=1, *, c=2, d)", False),
        ("(a, b=1)", False),
    ],
)
def test_a_signature_may_only_gain_optional_parameters(new, accepts):
    assert accepts_every_call(new, "(a, b=1, *, c=2)") == accepts


def test_every_subcommand_and_flag_takes_what_it_took():
    now = flags()
    assert sorted(FLAGS.keys() - now.keys()) == []
    assert [flag for flag in now.keys() - FLAGS.keys() if is_newly_required(flag, now)] == []
    for flag, old in FLAGS.items():
        new = now[flag]
        assert new | {"choices": None} == old | {"choices": None}, flag
        if new["choices"]:
            assert old["choices"] and set(old["choices"]) <= set(new["choices"]), flag


def is_newly_required(flag, now):
    return now[flag]["required"] and f"{flag.rpartition(' ')[0]} --help" in FLAGS


def test_the_command_still_offers_every_ready_made_model():
    (model,) = (a for a in parsers()["smcjax fit"]._actions if a.metavar == "MODEL")
    offered = json.loads((FOLDER / "recorded.json").read_text())["ready_made"]
    assert set(offered) <= set(re.findall(r"[\w-]+", model.help))


def test_fit_step_is_still_a_jitted_function_that_takes_python_numbers():
    state = smc.fit_init(smc.models.LocalLevel(), [1.0, 3.0, 2.0, 5.0])
    plain = state.replace(model=jax.tree.map(float, state.model))
    assert smc.fit_step.eval_shape(plain).iteration.shape == ()


def test_a_model_gets_arrays_of_jax_when_jit_is_disabled():
    class Updating(smc.models.LocalLevel):
        def observation(self, x, u):
            return smc.dist.Normal(x, self.obs_var.at[()].add(1))

    with jax.disable_jit():
        assert smc.log_likelihood(Updating(initial_var=5.0), [0.0]) == pytest.approx(-2.0175508)
