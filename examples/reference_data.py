"""Readers for the public reference data in the folder that SKSQR_DATA names.

docs/accuracy.md lists the files and their sources. Tests and benchmarks skip without them.
"""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import io, sparse
from sklearn.preprocessing import OneHotEncoder

FOLDER = Path(os.environ.get("SKSQR_DATA", ""))
IS_AVAILABLE = bool(os.environ.get("SKSQR_DATA")) and FOLDER.is_dir()

NIST = ("Norris", "Pontius", "NoInt1", "Filip", "Longley", "Wampler1", "Wampler4")
PUBLISHED_RANKS = {
    "illc1033": 320,
    "well1850": 712,
    "ash958": 292,
    "abb313": 128,
    "Maragal_2": 171,
    "Maragal_4": 801,
    "photogrammetry": 390,
    "lp_e226": 223,
    "lp_fit1d": 24,
    "lp_d6cube": 404,
}


class Certified(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    has_intercept: bool
    coefficients: np.ndarray  # The intercept comes first.
    stderr: np.ndarray


def nist(name):
    lines = (FOLDER / "nist" / f"{name}.dat").read_text().splitlines()
    rows = [line.split() for line in lines[30:60] if line.strip().startswith("B")]
    coefficients, stderr = np.array([row[1:] for row in rows], dtype=float).T
    data = np.array([line.split() for line in lines[60:] if line.strip()], dtype=float)
    X, has_intercept = data[:, 1:], rows[0][0] == "B0"
    if X.shape[1] == 1:
        X = np.hstack([X**k for k in range(1, len(rows) - has_intercept + 1)])
    return Certified(X, data[:, 0], has_intercept, coefficients, stderr)


def collection(name):
    """Return a tall matrix, and its own right-hand side or a seeded one."""
    X = sparse.csr_array(io.mmread(FOLDER / "matrices" / f"{name}.mtx")).astype(float)
    X = X.T.tocsr() if name.startswith("lp_") else X
    path = FOLDER / "matrices" / f"{name}_b.mtx"
    if path.exists():
        return X, np.asarray(io.mmread(path)).ravel()
    return X, np.random.default_rng(0).standard_normal(X.shape[0])


def ames():
    table = pd.read_csv(FOLDER / "tables/ames.csv", keep_default_na=False).drop(columns="rownames")
    y = table.pop("Sale_Price").to_numpy(float)
    dummies = OneHotEncoder().fit_transform(table.select_dtypes(exclude="number"))
    numbers = sparse.csr_array(table.select_dtypes("number").to_numpy(float))
    return sparse.csr_array(sparse.hstack([dummies, numbers])), y


def table(name):
    return pd.read_csv(FOLDER / f"tables/{name}.csv").drop(columns="rownames")


def panel(name):
    """Return the level numbers of a real panel's effects, its covariates and its target."""
    frame = table(name)
    if name == "InstEval":
        effects, covariates, y = list(frame.columns.drop("y")), [], "y"
    elif name == "nlswork":
        effects, covariates = ["idcode", "year", "occ_code"], ["age", "ttl_exp", "tenure", "south"]
        frame = frame.dropna(subset=[*effects, *covariates, y := "ln_wage"])
    elif name == "wagepan":
        effects, covariates, y = ["nr", "year"], ["union", "married", "expersq"], "lwage"
    elif name == "Salaries":
        frame = frame[frame.salary > 0].assign(
            season=lambda f: f.teamID + f.yearID.astype(str),
            career=lambda f: (f.yearID - f.groupby("playerID").yearID.transform("min")) ** 2,
            pay=lambda f: np.log(f.salary),
        )
        effects, covariates, y = ["playerID", "season"], ["career"], "pay"
    codes = np.column_stack([pd.factorize(frame[effect], sort=True)[0] for effect in effects])
    return codes, frame[covariates].to_numpy(float), frame[y].to_numpy(float)


def insteval():
    table = pd.read_csv(FOLDER / "tables/InstEval.csv").drop(columns="rownames")
    y = table.pop("y").to_numpy(float)
    return sparse.csr_array(OneHotEncoder().fit_transform(table)), y
