"""The example and the benchmark run, and the guide's recipes are right."""

import re
import runpy
from pathlib import Path

import matplotlib
import numpy as np
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.stats.outliers_influence import OLSInfluence

import clustered
import workloads

ROOT = Path(__file__).parents[2]


def test_the_example_prints_a_table_and_plots_it(tmp_path, monkeypatch, capsys):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples/fixed_effects.py"), run_name="__main__")
    assert "school is not identified" in capsys.readouterr().out
    assert [path.name for path in tmp_path.iterdir()] == ["fixed_effects.png"]


def test_the_guide_shows_its_table_and_its_recipes_are_right():
    text, found = (ROOT / "docs/inference.md").read_text(encoding="utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, found)
    assert str(found["table"]) in text
    X, y = found["model"][:-1].transform(found["frame"]).toarray(), found["y"].to_numpy()
    A = np.delete(X, [107, 110], axis=1)
    influence = OLSInfluence(sm.OLS(y, A).fit())
    assert_allclose(found["cook"], influence.cooks_distance[0], rtol=1e-7)
    assert_allclose(found["left_out"], influence.resid_press, rtol=1e-7)


def test_the_benchmark_skips_a_missing_peer_by_name(monkeypatch, capsys):
    monkeypatch.setattr(clustered, "HAS_PYFIXEST", False)
    monkeypatch.setattr(workloads, "local_movers", lambda: workloads.movers(40, 5, 4))
    clustered.run(only=["local movers"])
    printed = capsys.readouterr().out
    assert "pyfixest is not installed" in printed
    assert float(printed.splitlines()[-1].split("|")[-2]) < 1e-14
