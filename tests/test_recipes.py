"""Each result of docs/recipes.md, against another way to get it."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import RidgeCV

from exact import dense, relative_error


@pytest.fixture(scope="module")
def page():
    text, names = (Path(__file__).parents[1] / "docs/recipes.md").read_text(encoding="utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, names)
    return SimpleNamespace(**names)


@pytest.fixture(scope="module")
def ols(page):
    formula = "pay ~ tenure + training + commute + C(worker) + C(firm)"
    return smf.ols(formula, page.frame.assign(pay=page.pay)).fit()


def test_leave_one_out(page):
    right = RidgeCV(page.alphas).fit(dense(page.encode.transform(page.frame)), page.pay)
    assert page.ridge.alpha_ == right.alpha_
    assert page.ridge.best_score_ == pytest.approx(right.best_score_, rel=1e-11)


def test_independent_columns(page, ols):
    with_ones = np.c_[np.ones(400), dense(page.kept)]
    assert np.linalg.matrix_rank(with_ones) == with_ones.shape[1] == len(ols.params)


def test_p_spline(page):
    B, D = dense(page.B), np.diff(np.eye(40), 2, axis=0)
    G, cross = B.T @ B + page.best * D.T @ D, B.T @ page.curve
    assert relative_error(page.smoothers[page.best].coef_, np.linalg.solve(G, cross)) < 1e-12
    misses = [
        y - b @ np.linalg.solve(G - np.outer(b, b), cross - y * b)
        for b, y in zip(B, page.curve, strict=True)
    ]
    assert page.errors[page.best] == pytest.approx(np.mean(np.square(misses)), rel=1e-11)


def test_joint_test(page, ols):
    right = ols.f_test("training = 0, commute = 0")
    assert (page.F, page.p) == pytest.approx((right.fvalue, right.pvalue), rel=1e-9, abs=0)


def test_partialling_out(page, ols):
    assert relative_error(page.slopes, ols.params[["tenure", "training", "commute"]]) < 1e-12


def test_effects_by_level(page, ols):
    assert relative_error(page.firms, [0, *ols.params.filter(like="firm")]) < 1e-12


def test_free_network(page):
    A, w = dense(page.lines), 1 / page.lengths
    inverse = np.linalg.pinv((A.T * w) @ A, 1e-10)
    heights = inverse @ (A.T * w) @ page.rises
    variance = w @ (page.rises - A @ heights) ** 2 / (7 - 4)
    assert relative_error(page.heights, heights) < 1e-13
    assert relative_error(page.height_errors, np.sqrt(variance * inverse.diagonal())) < 1e-11
    assert np.isnan(page.network.coef_stderr_).all()


def test_names_of_Q(page):
    named = page.inputs[page.Q.columns]
    Q, R = np.linalg.qr(named - named.mean())
    assert relative_error(page.Q, Q * np.sign(R.diagonal())) < 1e-13
