"""From a data frame to a table with clustered errors, beside pyfixest. And exact leverage."""

import importlib.util
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from sksqr import QRLeastSquares
from sksqr.inference import leverage, summary

sys.path.append(str(Path(__file__).resolve().parents[1]))  # The helpers shared with the examples.

import reference_data
import workloads
from measure import header, race, row

HAS_PYFIXEST = importlib.util.find_spec("pyfixest") is not None


def panels(only):
    """Yield the workloads by name, or None for one whose data is missing."""
    if "nlswork" in only:
        has_data = reference_data.IS_AVAILABLE
        yield "nlswork", workloads.Panel(*reference_data.panel("nlswork")) if has_data else None
    if "local movers" in only:
        yield "local movers", workloads.local_movers()


def tables(panel):
    """Time the whole job, with errors clustered by the first effect."""
    import pyfixest

    effects = pd.DataFrame(panel.codes).add_prefix("effect")
    covariates = pd.DataFrame(panel.covariates).add_prefix("x")
    frame = pd.concat([effects, covariates], axis=1).assign(y=panel.y)
    effects, covariates = list(effects), list(covariates)

    def ours():
        encoder = make_column_transformer((OneHotEncoder(), effects), ("passthrough", covariates))
        model = make_pipeline(encoder, QRLeastSquares()).fit(frame, frame.y)
        given = {"columns": covariates, "cov_type": "cluster", "groups": frame[effects[0]]}
        return summary(model, frame, frame.y, **given).to_frame()["stderr"]

    def theirs(demeaner):
        formula = f"y ~ {' + '.join(covariates)} | {' + '.join(effects)}"
        given = {"vcov": {"CRV1": effects[0]}, "demeaner": demeaner}
        return lambda: pyfixest.feols(formula, frame, **given).tidy()["Std. Error"]

    # Alternating projections can take minutes where firms are poorly connected. Stopping them
    # after this many sweeps, which is far behind LSMR already, only flatters them.
    demeaners = {"LSMR": pyfixest.LsmrDemeaner(), "MAP": pyfixest.MapDemeaner(fixef_maxiter=300)}
    calls = {name: theirs(demeaner) for name, demeaner in demeaners.items()}
    with warnings.catch_warnings(action="ignore"):
        try:
            calls["MAP"]()
        except ValueError:  # It did not converge.
            del calls["MAP"]
        (own, *others), (found, *right) = race(ours, *calls.values(), rounds=15, budget=6)
    best = int(np.argmin(others))
    difference = float(np.abs(found / right[best] - 1).max())
    return own, others[best], list(calls)[best], others[best] / own, difference


def leverages(panel):
    X, model = panel.X, QRLeastSquares()
    # Each leverage follows a new fit, so it pays for the selected inverse.
    (fit, hat), (_, h) = race(
        lambda: model.fit(X, panel.y), lambda: leverage(model, X), rounds=3, budget=np.inf
    )
    return fit, hat, hat / fit, float(abs(h.sum() / (model.rank_ + 1) - 1))


def run(only=("nlswork", "local movers")):
    chosen = list(panels(only))
    columns = "sksqr (s)", "pyfixest (s)", "its faster demeaner", "times faster", "errors differ by"
    header("From a frame to a clustered table", "workload", *columns)
    for name, panel in chosen:
        if panel is None:
            row(name, "skipped: SKSQR_DATA does not name the reference data")
        elif not HAS_PYFIXEST:
            row(name, "skipped: pyfixest is not installed")
        else:
            row(name, *tables(panel))
    columns = "fit (s)", "leverage (s)", "in fits", "its sum differs from the rank by"
    header("The leverage of every row", "workload", *columns)
    for name, panel in chosen:
        if panel is not None:
            row(name, *leverages(panel))


if __name__ == "__main__":
    run()
