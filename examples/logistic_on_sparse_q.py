"""Fit `LogisticRegression` on a sparse Q and on scaled X, for tables with thousands of levels.

It draws a table of shop visits, and also uses a real panel if SKSQR_DATA names the reference data.
"""

import time

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from sksqr import ShiftedCholeskyQR

import reference_data

# Levels with less than this share of the rows stay short in Q. Their columns are X's over
# √REG_COVAR, so multiplying C by REG_COVAR gives them the penalty that they have on X.
REG_COVAR = 0.01


def shop_visits(m=20_000, n_products=2000):
    """Return visits whose product follows Zipf's law, and whether each ended in a sale."""
    rng, odds = np.random.default_rng(0), 1 / np.arange(1, n_products + 1)
    product, month = rng.choice(n_products, m, p=odds / odds.sum()), rng.integers(12, size=m)
    discount = rng.beta(2, 8, m)
    price = rng.lognormal(3, 0.5, n_products)[product] * (1 - discount)
    score = rng.normal(0, 1, n_products)[product] + np.sin(month) + 4 * discount - price / 30
    table = pd.DataFrame({"product": product, "month": month, "price": price, "off": discount})
    return table, rng.random(m) < expit(score)


def tables():
    """Yield each table's name, its columns of categories, X and y."""
    yield "shop", ["product", "month"], *shop_visits()
    if reference_data.IS_AVAILABLE:
        categories = ["idcode", "year", "occ_code"]
        columns = [*categories, "age", "ttl_exp", "tenure"]
        table = reference_data.table("nlswork").dropna(subset=[*columns, "ln_wage"])
        yield "nlswork", categories, table[columns], table.ln_wage > table.ln_wage.median()


def logistic(C):
    """Return the model with this C, which scikit-learn 1.10 replaces with alpha = 1/C."""
    penalty = {"alpha": 1 / C} if "alpha" in LogisticRegression().get_params() else {"C": C}
    return LogisticRegression(**penalty, max_iter=1000)


def pipelines(categories, C):
    """Return the two pipelines. Both scale the numbers, and leave the dummies as 0 and 1."""
    encoder = make_column_transformer(
        (OneHotEncoder(handle_unknown="ignore"), categories), remainder=StandardScaler()
    )
    qr = ShiftedCholeskyQR(sparse_output=True, whiten=True, reg_covar=REG_COVAR)
    return {
        "scaled X": make_pipeline(encoder, logistic(C)),
        "sparse Q": make_pipeline(encoder, qr, logistic(C * REG_COVAR)),
    }


for name, categories, X, y in tables():
    X_fit, X_test, y_fit, y_test = train_test_split(X, y, random_state=0)
    print(f"{name}: {len(X_fit):,} rows, {X_fit[categories[0]].nunique():,} {categories[0]} levels")
    pipelines(categories, 1)["sparse Q"].fit(X_fit, y_fit)  # Load the kernels before any timing.
    for C in (1, 3):
        for label, pipeline in pipelines(categories, C).items():
            start = time.perf_counter()
            pipeline.fit(X_fit, y_fit)
            seconds = time.perf_counter() - start
            print(
                f"  C={C}, {label}: {pipeline[-1].n_iter_[0]:3} steps, {seconds:.2f} s in all; "
                f"held-out accuracy {pipeline.score(X_test, y_test):.3f}, "
                f"log loss {log_loss(y_test, pipeline.predict_proba(X_test)):.4f}"
            )
