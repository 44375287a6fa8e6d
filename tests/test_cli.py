import pytest

from smcjax.cli import main


def test_the_demo_prints_a_converged_table(capsys, float32):
    assert main(["fit", "volatility", "--dataset", "oil"]) == 0
    rows = {
        words[0]: words[1:]
        for words in map(str.split, capsys.readouterr().out.splitlines())
        if words
    }
    assert rows["status"] == ["converged"]
    exact = {"mu": (1.8090, 0.4796), "phi": (0.99334, 0.005968), "sigma": (0.10389, 0.02527)}
    for name, (estimate, error) in exact.items():
        assert float(rows[name][0]) == pytest.approx(estimate, abs=0.25 * error)
        assert float(rows[name][1]) == pytest.approx(error, rel=0.15)


def test_data_that_the_model_cannot_have_give_one_line(capsys):
    assert main(["fit", "counts", "--dataset", "oil"]) == 2
    assert capsys.readouterr().err.count("\n") == 1
