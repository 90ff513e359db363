"""What mypy sees in a user's script."""

import re
from pathlib import Path

import pytest

SCRIPT = """
from typing import Any, assert_type

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from sksqr import QRLeastSquares, QRLeastSquaresCV, SelectIndependent, ShiftedCholeskyQR, linalg
from sksqr.inference import covariance, leverage, summary

Floats = NDArray[np.float64]
Reals = NDArray[np.floating[Any]]
X, y = np.ones((3, 2)), [1.0, 2.0, 3.0]

model = QRLeastSquares(alpha=[1], solver="direct", solution="basic", shift=1e-6).fit(X, y)
assert_type(model.partial_fit(X, y), QRLeastSquares)
assert_type(model.coef_, Floats)
assert_type(model.intercept_, float | Floats)
assert_type(model.rank_ + model.n_features_in_, int)
assert_type(model.support_, NDArray[np.bool_])
assert_type(model.predict(X), Reals)
assert_type(model.predict(X, return_std=True), tuple[Reals, Reals])
assert_type(leverage(model, X), Floats)
assert_type(summary(model, X, y, cov_type="HC3").stderr, Floats)
assert_type(QRLeastSquaresCV(np.logspace(0, 1), cv=3).fit(X, y).coef_, Floats)
assert_type(ShiftedCholeskyQR(on_rank_deficient="warn", shift="nnz").fit(X).mean_, Floats)
assert_type(SelectIndependent().fit(X).rank_, int)
assert_type(linalg.qr(X), tuple[Reals, Reals])
assert_type(linalg.lstsq(X, y).residual_norm, float | Floats)
QRLeastSquares(alpha=QRLeastSquaresCV().fit(X, y).alpha_)

def lazily(rows: da.Array) -> None:
    model.predict(rows).compute()
    leverage(model, rows).compute()

QRLeastSquares(solver="drect")  # wrong
QRLeastSquares(solution="minnorm")  # wrong
QRLeastSquares(shift="norm")  # wrong
QRLeastSquaresCV(alpha_per_target="yes")  # wrong
ShiftedCholeskyQR(on_rank_deficient="error")  # wrong
SelectIndependent(tol="1e-9")  # wrong
linalg.qr(X, shift="columns")  # wrong
linalg.compute_shift(X, "fro")  # wrong
linalg.shifted_cholesky_qr3(X, "max")  # wrong
summary(model, cov_type="hc3")  # wrong
covariance(model, cov_type="clustered")  # wrong
model.method_ == "iterative"  # wrong
"""


def test_mypy_finds_the_wrong_lines_and_no_others(tmp_path, monkeypatch):
    api = pytest.importorskip("mypy.api")
    (tmp_path / "script.py").write_text(SCRIPT)
    monkeypatch.setenv("MYPYPATH", str(Path(__file__).parents[1]))
    monkeypatch.chdir(tmp_path)
    report = api.run(["--strict-equality", "--follow-imports=silent", "script.py"])[0]
    found = {int(line) for line in re.findall(r"^script.py:(\d+): error", report, re.MULTILINE)}
    lines = enumerate(SCRIPT.splitlines(), 1)
    assert found == {number for number, line in lines if line.endswith("# wrong")}, report
