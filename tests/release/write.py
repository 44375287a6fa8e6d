"""Wrote the folder 36cd5a3, whose files stand for those that users have. Never write them again.

It ran as `python -m tests.release.write`, with this folder copied into a checkout of that commit,
and uses that commit's private modules. A later release gets a folder of its own.
"""

import json
import shutil
import tempfile
from unittest import mock

import jax

jax.config.update("jax_enable_x64", True)

import smcjax as smc  # noqa: E402
from smcjax.cli import main  # noqa: E402
from smcjax.cli.models import READY_MADE  # noqa: E402
from smcjax.learn.batch import columns  # noqa: E402
from smcjax.learn.batch.checkpoint import Checkpoint  # noqa: E402
from tests.release import cases, interface  # noqa: E402
from tests.release.cases import FOLDER, numbers  # noqa: E402
from tests.test_public_names import public_names  # noqa: E402


def write_json(name, entries):
    lines = ",\n".join(f"{json.dumps(a)}: {json.dumps(value)}" for a, value in entries.items())
    (FOLDER / name).write_text(f"{{\n{lines}\n}}\n")


def unbroken(batch, path):
    """Run a batch to its end, but leave the checkpoint as a kill on the way would have."""
    write = Checkpoint.write

    def write_once(self, blocks, joint=None, at_once=False):
        if not path.exists() and (joint is None or joint["progress"][0] == 1):
            rows = columns.joined(blocks)
            first = columns.to_columns([columns.row_at(rows, 0)])
            write(self, [rows if joint else first], joint, at_once=True)

    with mock.patch.object(Checkpoint, "write", write_once):
        return batch(path)


FOLDER.mkdir()
names = (f"{section} {text}\n" for (section, _), text in public_names().items())
(FOLDER / "names.txt").write_text("".join(names))
write_json("flags.json", interface.flags())

smc.save(FOLDER / "model.npz", cases.model())
recorded = {"ready_made": list(READY_MADE)}
recorded["model"] = float(smc.log_likelihood(cases.model(), cases.NILE))
for case in cases.exact_fit, cases.particle_fit:
    fit, name = case(), case.__name__
    smc.save(FOLDER / f"{name}.npz", fit)
    recorded[name] = numbers(fit)
    recorded[f"{name} states"] = [a[::25].tolist() for a in (fit.posterior.mean, fit.posterior.std)]
    recorded[f"{name} resumed"] = numbers(smc.load(FOLDER / f"{name}.npz").resume())
for case in cases.exact_batch, cases.particle_batch, cases.hmm_batch, cases.joint_batch:
    fits = unbroken(case, FOLDER / f"{case.__name__}.npz")
    recorded[case.__name__] = [numbers(fit) for fit in fits]
write_json("recorded.json", recorded)

with tempfile.TemporaryDirectory() as output:
    main([*cases.COMMAND, output])
    shutil.copy(f"{output}/parameters.json", FOLDER)
