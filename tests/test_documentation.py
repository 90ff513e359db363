"""The README, the manual and the examples all run."""

import re
import runpy
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import statsmodels.api as sm
from threadpoolctl import threadpool_limits

import sksqr

import peers

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# Each example, something that it must print, and the picture that it must draw.
EXAMPLES = {
    "quickstart": ("has rank 58", None),
    "one_hot": ("Dependent: area, town_Omaha, state_Iowa, state_Nebraska", None),
    "orthogonal_polynomials": ("condition number 8e+11", "orthogonal_polynomials.png"),
    "standard_errors": ("on 192 degrees of freedom", "standard_errors.png"),
    "new_rows": ("Q with reg_covar=0.1, Ridge()  R^2     0.4", "new_rows.png"),
    "convergence": ("| sparse Q | ", None),
    "shift_rules": ("frobenius  first fails at condition number", "shift_rules.png"),
    "streaming": ("1,000,000 rows: error 0.0", None),
    "paper_tables": ("Example II: U with the original shift", None),
    "accuracy": ("Skipped the tables", "orthogonality.png"),
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run_and_links_lead_somewhere(page, capsys):
    text, namespace = page.read_text(encoding="utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, namespace)
    printed = capsys.readouterr().out
    for shown in re.findall(r"```text\n(.*?)```", text, re.DOTALL):
        assert shown in printed
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, tmp_path, monkeypatch, capsys):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("reference_data.IS_AVAILABLE", False)  # Other tests cover that data.
    with threadpool_limits(1):  # On shared cores, threads slow small LAPACK calls tenfold.
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    printed, picture = EXAMPLES[name]
    assert printed in capsys.readouterr().out
    assert [path.name for path in tmp_path.iterdir()] == [picture] * bool(picture)


def test_the_reference_names_the_whole_api():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    names = [*(name for name in sksqr.__all__ if name[0].isupper())]
    names += [*sksqr.linalg.__all__, *sksqr.inference.__all__, *sksqr.datasets.__all__]
    others = sksqr.QRLeastSquaresCV(store_cv_results=True), sksqr.SelectIndependent()
    for model in (sksqr.ShiftedCholeskyQR(), sksqr.QRLeastSquares(), *others):
        names += [name for name in vars(model.fit([[1], [2]], [1, 2])) if name[0] != "_"]
    assert [name for name in names if f"`{name}" not in text] == []


def test_the_guides_error_for_a_new_observation_is_that_of_statsmodels(rng):
    X, y, w = rng.random((30, 2)), rng.random(30), rng.uniform(0.1, 9, 30)
    model = sksqr.QRLeastSquares().fit(X, y, w)
    found = np.sqrt(model.predict(X, return_std=True)[1] ** 2 + model.residual_std_**2 / w)
    right = sm.WLS(y, A := sm.add_constant(X), w).fit().get_prediction(A, weights=w).se_obs
    assert found == pytest.approx(right, rel=1e-12)


def test_the_benchmark_skips_a_missing_peer_by_name(monkeypatch, capsys):
    monkeypatch.setattr(peers, "HAS_SPQR", False)
    peers.run(only=["fit: ill", "fit_transform: tiny"])
    skipped, timed = capsys.readouterr().out.splitlines()[-2:]
    assert "sparseqr is not installed" in skipped
    assert float(timed.split("|")[-3]) < 1e-14
