"""The tables of docs/reference.md are the list of public names and signatures.

After a deliberate change, `python -m tests.test_public_names` updates those tables. It keeps each
description, and leaves that of a new name empty for you to write.
"""

import dataclasses
import inspect
import re
from pathlib import Path

import numpy as np

import smcjax
from smcjax.core.constraints import real
from smcjax.core.distribution import Distribution
from smcjax.core.marginals import Forecast, Marginals, Scores
from smcjax.core.method import Method
from smcjax.core.model import _METHODS
from smcjax.core.posterior import Posterior, Stacked
from smcjax.core.table import Table
from smcjax.discrete.posterior import DiscretePosterior
from smcjax.gaussian.posterior import GaussianPosterior
from smcjax.learn.objective import Optimizer
from smcjax.learn.online import OnlineState
from smcjax.learn.rolling import Rolling
from smcjax.learn.sampling import Draws
from smcjax.learn.state import FitState
from smcjax.particle.posterior import ParticlePosterior
from smcjax.streams import FilterState

PAGE = Path(__file__).parent.parent / "docs" / "reference.md"
SECTION = re.compile(r"^## `?([\w.]+)`?$")
ROW = re.compile(r"^\| `(([\w.]+)[^`]*)` \|(.*)\|$")

MODULES = [smcjax, *filter(inspect.ismodule, (getattr(smcjax, name) for name in smcjax.__all__))]
# Classes that users never import, but whose instances they get.
UNEXPORTED = (
    Posterior,
    GaussianPosterior,
    DiscretePosterior,
    ParticlePosterior,
    Marginals,
    Forecast,
    Scores,
    Table,
    Draws,
    Rolling,
    Stacked,
    FilterState,
    FitState,
    OnlineState,
    Distribution,
)
# Only the library builds these, so their fields are promised and their constructors are not.
RESULTS = (
    *UNEXPORTED,
    smcjax.Fit,
    smcjax.Fits,
    smcjax.calcium.Neuron,
    smcjax.calcium.Population,
    smcjax.datasets.Dataset,
)
# Only the library calls these, so the reverse holds.
STRATEGIES = Method, Optimizer, smcjax.symbolic.BPTT, smcjax.symbolic.EKF, smcjax.symbolic.RTRL
WITH_REPLACE = smcjax.Model, Distribution, smcjax.symbolic.Predictor, smcjax.symbolic.Recognizer
PROTOCOLS = {"__len__", "__getitem__", "__iter__"}


def shown(default):
    """A default as text that is the same in every process and version."""
    if default is dataclasses.MISSING:
        return "<required>"
    if isinstance(default, type):
        return default.__name__
    text = repr(default.tolist() if isinstance(default, np.ndarray) else default)
    return "..." if default is real or " at 0x" in text else text


def signature(function):
    empty = inspect.Parameter.empty
    parameters = [
        one.replace(
            annotation=empty,
            default=empty if one.default is empty else Verbatim(shown(one.default)),
        )
        for one in inspect.signature(function).parameters.values()
        if one.name != "self" and not one.name.startswith("_")
    ]
    return str(inspect.Signature(parameters))


class Verbatim(str):
    __repr__ = str.__str__


def members(cls):
    """Its public attributes, with a signature for each method."""
    fields = [*getattr(cls, "__dataclass_fields__", ()), *getattr(cls, "_fields", ())]
    ours = [base for base in cls.__mro__ if base.__module__.startswith("smcjax")]
    found = {}
    for name in [*fields, *(name for base in ours for name in vars(base))]:
        if not name.startswith("_") or name in PROTOCOLS:
            member = None if name in fields else getattr(cls, name)
            found[name] = signature(member) if callable(member) else ""
    return found


def of_class(name, cls, listed):
    """Its constructor, and the members that neither that nor a listed base already shows."""
    found = {name: "" if cls in RESULTS else signature(cls)}
    if issubclass(cls, STRATEGIES):
        return found
    own, hidden = members(cls), set()
    if cls is smcjax.Model:
        own = dict.fromkeys(sorted(_METHODS), "") | own
    elif issubclass(cls, smcjax.Model):
        hidden |= _METHODS
    if cls not in RESULTS:
        hidden |= set(inspect.signature(cls).parameters)
    if cls not in WITH_REPLACE:
        hidden.add("replace")
    inherited = {pair for base in {*cls.__mro__[1:]} & listed for pair in members(base).items()}
    return found | {
        f"{name}.{member}": text
        for member, text in own.items()
        if member not in hidden and (member, text) not in inherited
    }


def public_names():
    """From each (section, name) to the name with its signature."""
    sections = {
        module.__name__: {name: getattr(module, name) for name in module.__all__}
        for module in MODULES
    }
    sections["Results"] = {cls.__name__: cls for cls in UNEXPORTED}
    listed = {a for names in sections.values() for a in names.values() if isinstance(a, type)}
    found = {}
    for section, names in sections.items():
        for name, value in names.items():
            if isinstance(value, type):
                entries = of_class(name, value, listed)
            elif inspect.ismodule(value):
                continue
            else:
                entries = {name: signature(value) if callable(value) else ""}
            found |= {(section, a): a + text for a, text in entries.items()}
    return found


def lines_of_the_page():
    """Each line with its section, and its match if it is the row of a name."""
    section = None
    for line in PAGE.read_text(encoding="utf-8").splitlines():
        if heading := SECTION.match(line):
            section = heading[1]
        yield line, section, ROW.match(line)


def test_the_public_names_and_signatures_are_those_of_the_reference():
    rows = [(section, row[1]) for _, section, row in lines_of_the_page() if row]
    actual = [(section, text) for (section, _), text in public_names().items()]
    assert sorted(set(rows) - set(actual)) == [], "promised, but changed or gone"
    assert sorted(set(actual) - set(rows)) == [], "public, but not in docs/reference.md"
    assert len(rows) == len(actual)


def test_every_name_in_the_reference_is_described():
    assert [row[2] for _, _, row in lines_of_the_page() if row and not row[3].strip()] == []


def update_the_page():
    names, lines, ends = public_names(), [], {}
    for line, section, row in lines_of_the_page():
        if not row:
            lines.append([line])
        elif (section, row[2]) in names:
            lines.append([f"| `{names.pop((section, row[2]))}` |{row[3]}|"])
            ends[section] = ends[section, row[2].partition(".")[0]] = lines[-1]
    for (section, name), text in names.items():
        if section not in ends:
            ends[section] = ["", f"## `{section}`", "", "| Name | Meaning |", "|---|---|"]
            lines.append(ends[section])
        ends.get((section, name.partition(".")[0]), ends[section]).append(f"| `{text}` | |")
    PAGE.write_text("".join(f"{line}\n" for group in lines for line in group), encoding="utf-8")


if __name__ == "__main__":
    update_the_page()
