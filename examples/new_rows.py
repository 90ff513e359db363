"""Score pipelines on held-out rows, to show where Q needs `reg_covar`.

It uses scikit-learn's diabetes table, and three more if SKSQR_DATA names the reference data.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer

from sksqr import ExtrapolationWarning, QRLeastSquares, ShiftedCholeskyQR

import reference_data

FOLDS = KFold(5, shuffle=True, random_state=0)
REG_COVARS = np.logspace(-10, 2, 13)


def tables():
    """Yield each table's name, X and y. The last column of X holds categories."""
    if reference_data.IS_AVAILABLE:
        ames, wagepan, nlswork = (
            pd.read_csv(reference_data.FOLDER / f"tables/{name}.csv")
            for name in ("ames", "wagepan", "nlswork")
        )
        columns = ["Gr_Liv_Area", "Lot_Area", "Total_Bsmt_SF", "Neighborhood"]
        yield "Ames", ames[columns], np.log(ames.Sale_Price)
        yield "wagepan", wagepan[["exper", "hours", "educ", "year"]], wagepan.lwage
        complete = nlswork[["ttl_exp", "tenure", "hours", "occ_code"]].dropna()
        yield "nlswork", complete, nlswork.ln_wage[complete.index]
    X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    yield "diabetes", X[["bmi", "bp", "s5", "s1", "s2", "s3", "s4", "s6", "age", "sex"]], y


def whitened(reg_covar=0.0):
    return ShiftedCholeskyQR(with_mean=True, whiten=True, reg_covar=reg_covar)


def scores(X, y, *steps):
    """Return each fold's R², for splines of the numbers beside dummies of the categories."""
    features = make_column_transformer(
        (SplineTransformer(), list(X)[:-1]),
        (OneHotEncoder(handle_unknown="ignore"), list(X)[-1:]),
    )
    return cross_val_score(make_pipeline(features, *steps), X, y, cv=FOLDS)


def print_ridge(X, y):
    for label, steps in {
        "Ridge()": [Ridge()],
        "Q, Ridge()": [whitened(), Ridge()],
        "Q with reg_covar=0.1, Ridge()": [whitened(0.1), Ridge()],
        "QRLeastSquares(alpha=0.1)": [QRLeastSquares(alpha=0.1)],
    }.items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = scores(X, y, *steps)
        n_warned = sum(warning.category is ExtrapolationWarning for warning in caught)
        print(f"  {label:30} R^2 {found.mean():9.3f}, worst {found.min():9.3f}, {n_warned} warn")


def plot(name, X, y):
    figure, axes = plt.subplots(figsize=(8, 4), layout="constrained")
    found = np.array([scores(X, y, whitened(value), Ridge()) for value in REG_COVARS])
    for fold, ridge in enumerate(scores(X, y, Ridge())):
        (line,) = axes.semilogx(REG_COVARS, found[:, fold], label=f"fold {fold + 1}")
        axes.plot(1, ridge, "o", color=line.get_color())
    axes.set(xlabel="reg_covar", ylabel="held-out R²", ylim=(0, found.max() + 0.05))
    axes.set_title(f"{name}: Ridge() on whitened Q (lines) and on X (dots)")
    axes.legend(loc="lower center")
    figure.savefig("new_rows.png")
    print("Wrote new_rows.png")


# These pipelines extrapolate on purpose, and print_ridge counts the folds that say so.
with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
    for name, X, y in tables():
        print(f"{name}, {len(X):,} rows")
        print_ridge(X, y)
    plot(*next(tables()))
