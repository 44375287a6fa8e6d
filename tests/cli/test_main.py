import io
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import smcjax as smc
from smcjax.cli import arguments, fit, folder
from smcjax.cli.cache import use_compilation_cache
from smcjax.cli.values import apply_settings, read_settings

FILES = {
    "y.csv": "A title\n\ny\n3\n1.5\n-2\n4\n",
    "two.csv": "a,b\n3,2\n1,7\n4,1\n2,2\n",
    "gaps.csv": "a,b\n3,\n1,\n",
    "states.csv": "y\n3\n1\n4\n",
    "syntax.py": "import smcjax\nclass (\n",
    "imports.py": "\nimport no_such_module\n",
    "script.py": "raise SystemExit(0)",
    "own.py": "import smcjax as smc\n"
    "class Typo(smc.models.LocalLevel):\n"
    "    def transition(self, x, u):\n"
    "        return smc.dist.Normal(x, sigma)\n"
    "class Needy(smc.models.LocalLevel):\n"
    "    gain: float\n",
}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required"),
        ("fit volatility", "FILE or a bundled series"),
        ("fit volatility y.csv --dataset oil", "either"),
        ("fit volatilty y.csv", "Did you mean 'volatility'"),
        ("fit volatility y.csv --col y", "--col"),
        ("fit volatility y.csv --seed -1", "--seed"),
        ("fit volatility absent.csv", "absent.csv: No such file"),
        ("fit volatility .", r"^smcjax: \.: "),
        ("fit volatility two.csv", "'a', 'b'.*--column"),
        ("fit volatility gaps.csv --column b", "'b' has no values"),
        ("fit volatility two.csv --input b", "takes no --input"),
        ("fit local-level y.csv --particles 100", "without particles"),
        ("fit counts y.csv", "Row 5, column 'y': 1.5"),
        ("fit counts --dataset oil", "Row 2, column 'return_pct'"),
        ("fit hmm y.csv --emissions gamma", "Row 6, column 'y': -2"),
        ("fit hmm y.csv --states 9", "'y' varies too little"),
        ("fit arma y.csv --order 1,1,1", "two orders"),
        ("fit sarimax y.csv --order 1,1", "three orders"),
        ("fit sarimax y.csv --seasonal 0,1,1", "and a period"),
        ("fit arma y.csv --seasonal 0,1,1,4", "use sarimax"),
        ("fit armax y.csv", "needs an input"),
        ("fit arma two.csv --input b --forecast 1", "0 rows follow"),
        ("fit volatility y.csv --start phi=2", "phi is 2"),
        ("fit volatility y.csv --start phi", "NAME=VALUE"),
        ("fit volatility y.csv --start phi=0,9", "one number"),
        ("fit volatility y.csv --start phi=nan", "phi is nan"),
        ("fit volatility y.csv --fix phi=", "one number"),
        ("fit volatility y.csv --fix sigm", "Did you mean 'sigma'"),
        ("fit local-level y.csv --fix obs_var --fix level_var=2", "nothing to fit"),
        ("fit arma y.csv --fix ar[1]=0", "from 0"),
        ("fit arma y.csv --order 2,0 --start ar=0.1,0.2,0.3", "2 numbers"),
        ("fit volatility y.csv --output two.csv", "is a file"),
        ("fit volatility states.csv --output .", "would replace states.csv"),
        ("fit absent.py:Model y.csv", "no file absent.py"),
        ("fit syntax.py:Model y.csv", "syntax.py, line 2: SyntaxError"),
        ("fit imports.py:Model y.csv", "imports.py, line 2: ModuleNotFoundError"),
        ("fit script.py:Model y.csv", "exits"),
        ("fit own.py y.csv", "'Typo', 'Needy'"),
        ("fit own.py:Typo y.csv", "own.py, line 4: NameError"),
        ("fit own.py:Needy y.csv", "--start gain="),
        ("fit own.py:Needy two.csv --start gain=1 --all-columns --joint", "the series has 2"),
        ("spikes y.csv", "--frame-rate"),
        ("spikes y.csv --frame-rate 30", "'y' is too short"),
        ("spikes y.csv --frame-rate 0", "positive"),
    ],
)
def test_bad_input_gives_one_line_and_changes_no_file(command, monkeypatch, line, message):
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name, text in FILES.items():
        Path(name).write_text(text)
    result = command(line)
    assert (result.code, result.out, result.err.count("\n")) == (2, "", 1)
    assert re.search(message, result.err)
    assert {path.name: path.read_text() for path in Path().iterdir()} == FILES


def test_a_dash_reads_standard_input(command, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(FILES["y.csv"].encode())))
    assert "Row 5, column 'y'" in command("fit counts -").err


@pytest.mark.parametrize(("error", "code"), [(KeyboardInterrupt, 130), (ZeroDivisionError, 3)])
def test_an_interruption_or_a_fault_does_not_pass_for_no_convergence(
    command, monkeypatch, error, code
):
    def run(*_):
        raise error

    monkeypatch.setattr(fit, "run", run)
    assert command("fit volatility --dataset oil").code == code


def test_a_failure_while_drawing_keeps_the_old_files_and_prints_the_fit(command, monkeypatch):
    def fail():
        raise MemoryError

    monkeypatch.setattr(folder, "require_matplotlib", fail)
    Path("out").mkdir()
    Path("out/states.csv").write_text("old")
    result = command("fit local-level --dataset nile -o out")
    assert result.code == 2 and "level_var" in result.out
    assert [path.read_text() for path in Path("out").iterdir()] == ["old"]


def test_values_reach_whole_parameters_rows_and_nested_fields():
    model = smc.HMM(
        transition_probs=np.full((2, 2), 0.5), emissions=smc.dist.Normal([0, 1], [1, 1])
    )
    start = ["transition_probs=[[0.9,0.1],[0.2,0.8]]", "emissions.loc=-1,4", "emissions.scale=2"]
    settings = read_settings(start, ["transition_probs[1]=0.3,0.7", "emissions"])
    model, masks = apply_settings(model, settings)
    assert [leaf.tolist() for leaf in jax.tree.leaves(model)] == [
        [[0.9, 0.1], [0.3, 0.7]],
        [-1, 4],
        [2, 2],
    ]
    assert {name: mask.tolist() for name, mask in masks.items()} == {
        "transition_probs": [[False, False], [True, True]],
        "emissions.loc": [True, True],
        "emissions.scale": [True, True],
    }


@pytest.mark.parametrize("name", ["fit", "spikes"])
def test_the_manual_has_every_flag(command, name):
    result = command(f"{name} --help")
    page = (Path(arguments.__file__).parents[2] / "docs/command.md").read_text()
    flags = set(re.findall(r"--[a-z-]+[a-z]\b(?!-)", result.out)) - {"--help"}
    assert result.code == 0 and len(flags) > 15
    assert [flag for flag in flags if f"`{flag}" not in page] == []


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME moves the cache on Linux")
class TestCache:
    def test_a_second_process_reuses_what_the_first_compiled(self, tmp_path):
        (tmp_path / "y.csv").write_text("débit\n3\n3\n3\n", "utf-8")  # constant, and so quick
        variables = {name: value for name, value in os.environ.items() if "JAX" not in name}
        variables |= {"XDG_CACHE_HOME": str(tmp_path), "PYTHONIOENCODING": "ascii"}
        line = [sys.executable, "-m", "smcjax", "fit", "local-level", str(tmp_path / "y.csv")]
        kept = []
        for _ in range(2):
            done = subprocess.run(line, env=variables, capture_output=True, text=True)
            assert done.returncode == 1 and done.stdout.startswith(r"d\xe9bit: not identified")
            kept.append({a: a.stat().st_mtime_ns for a in tmp_path.glob("smcjax/*-cache")})
        assert kept[0] and kept[0] == kept[1]

    @pytest.mark.parametrize("variable", ["JAX_COMPILATION_CACHE_DIR", "XDG_CACHE_HOME"])
    def test_the_user_s_own_folder_or_an_impossible_one_is_left_alone(
        self, variable, tmp_path, monkeypatch
    ):
        (tmp_path / "file").touch()
        changed = {}
        monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
        monkeypatch.setenv(variable, str(tmp_path / "file" / "below"))
        monkeypatch.setattr(jax.config, "update", changed.__setitem__)
        use_compilation_cache()
        assert "jax_compilation_cache_dir" not in changed
