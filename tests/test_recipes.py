"""Each result of docs/recipes.md and docs/uses_of_q.md, against another way to get it."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import RidgeCV
from statsmodels.stats.anova import anova_lm

from sksqr import ShiftedCholeskyQR
from sksqr.datasets import make_arrowhead, make_dense_svd, make_sparse_columns
from sksqr.linalg import compute_shift

from exact import dense, relative_error


def sections(name):
    """Run a page's code, and return its variables as they stand after each section."""
    text = (Path(__file__).parents[1] / "docs" / name).read_text(encoding="utf-8")
    names, found = {}, {}
    for section in text.split("\n## "):
        for block in re.findall(r"```python\n(.*?)```", section, re.DOTALL):
            exec(block, names)
        found[section.partition("\n")[0]] = SimpleNamespace(**names)
    return found


@pytest.fixture(scope="module")
def page():
    return sections("recipes.md").popitem()[1]


@pytest.fixture(scope="module")
def uses():
    return sections("uses_of_q.md")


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


def test_posterior_draws(uses):
    page = uses["The QR reparameterisation of Bayesian regression"]
    inverse = np.linalg.pinv(np.c_[np.ones(200), page.X])
    mean, std = inverse @ page.y, np.linalg.norm(inverse, axis=1)
    found = np.c_[page.intercepts.ravel(), page.beta.reshape(-1, 2)]
    assert (abs(found.mean(axis=0) - mean) < 0.1 * std).all()
    assert found.std(axis=0) == pytest.approx(std, rel=0.1)
    M = page.qr.original_coef(np.eye(2))
    assert relative_error(page.draws[0, 500:] @ M, page.beta[0]) < 1e-13


def test_analysis_of_variance(uses):
    page = uses["A sequential analysis of variance"]
    plots = pd.DataFrame({name: vars(page)[name] for name in ("crop", *page.terms)})
    right = anova_lm(smf.ols("crop ~ C(block) + C(variety) + dose", plots).fit())
    expected = right[["df", "sum_sq", "F", "PR(>F)"]].to_numpy()[:-1]
    assert page.anova.to_numpy() == pytest.approx(expected, rel=1e-10, abs=0)


def test_orthogonal_polynomials(uses):
    page = uses["Orthogonal polynomials"]
    Q, R = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, 31), 6))
    right = (Q * np.sign(R.diagonal()))[:, 1:]
    assert relative_error(page.centred.transform(page.years), right) < 1e-13


def test_the_shift_changes_the_passes_and_not_the_result():
    X = make_arrowhead(1e-12)
    papers, original = (ShiftedCholeskyQR(shift=rule).fit(X) for rule in ("min", "column"))
    assert (papers.n_passes_, original.n_passes_) == (3, 4)
    assert relative_error(papers.transform(X), original.transform(X)) < 1e-15
    assert relative_error(papers.R_, original.R_) < 1e-15


def test_the_frobenius_shift_is_never_larger_than_the_papers():
    for X in make_arrowhead(), make_sparse_columns(), make_dense_svd(random_state=0), np.eye(3):
        assert compute_shift(X, "frobenius") <= compute_shift(X, "min")
