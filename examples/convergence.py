"""Time whole `LogisticRegression` pipelines with Q, and with the other ways to converge sooner.

It prints the table of docs/uses_of_q.md, if SKSQR_DATA names the reference data. Otherwise it uses
scikit-learn's diabetes table, and draws a table of shop visits.
"""

import timeit
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.datasets import load_diabetes
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures, StandardScaler
from threadpoolctl import threadpool_limits

from sksqr import ShiftedCholeskyQR

import reference_data

MAX_STEPS = 1000
# Levels with less than this share of the rows stay short in Q. Their columns are X's over
# √REG_COVAR, so multiplying C by REG_COVAR gives them the penalty that they have on X.
REG_COVAR = 0.01


def cubic(table):
    """Return every product of up to three columns. They are strongly correlated."""
    return PolynomialFeatures(3, include_bias=False).fit_transform(table.astype(float))


def one_hot(table, categories):
    """Return the dummies of the categories beside the other columns, which are standardised."""
    steps = make_column_transformer((OneHotEncoder(), categories), remainder=StandardScaler())
    return steps.set_params(sparse_threshold=1).fit_transform(table)


def shop_visits(m=3000, n_products=200):
    """Return visits whose product follows Zipf's law, and whether each ended in a sale."""
    rng, odds = np.random.default_rng(0), 1 / np.arange(1, n_products + 1)
    product, month = rng.choice(n_products, m, p=odds / odds.sum()), rng.integers(12, size=m)
    discount = rng.beta(2, 8, m)
    price = rng.lognormal(3, 0.5, n_products)[product] * (1 - discount)
    score = rng.normal(0, 1, n_products)[product] + np.sin(month) + 4 * discount - price / 30
    table = pd.DataFrame({"product": product, "month": month, "price": price, "off": discount})
    return one_hot(table, ["product", "month"]), rng.random(m) < expit(score)


def tables():
    """Yield each table's name, X, y and C. A real table's y marks the upper half of its target."""
    X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    yield "diabetes, cubic", cubic(X[["bmi", "bp", "s5"]]), y > y.median(), np.inf
    if not reference_data.IS_AVAILABLE:
        yield "shop, one-hot", *shop_visits(), 1
        return
    categories, numbers = ["idcode", "year", "occ_code"], ["age", "ttl_exp", "tenure", "hours"]
    workers = reference_data.table("nlswork").dropna(subset=categories + numbers)
    workers["is_high"] = workers.ln_wage > workers.ln_wage.median()
    yield "nlswork, cubic", cubic(workers[numbers]), workers.is_high, np.inf
    some = workers[workers.idcode <= 2000]  # All of them would keep PCA busy for minutes.
    yield "nlswork, one-hot", one_hot(some[categories + numbers], categories), some.is_high, 1
    ratings, categories = (
        reference_data.table("InstEval"),
        ["studage", "lectage", "service", "dept"],
    )
    yield "InstEval, one-hot", one_hot(ratings[categories], categories), ratings.y > 3, 1


def logistic(C, **options):
    """Return the model with this C, which scikit-learn 1.10 replaces with alpha = 1/C."""
    penalty = {"alpha": 1 / C} if "alpha" in LogisticRegression().get_params() else {"C": C}
    return LogisticRegression(**penalty, max_iter=MAX_STEPS, **options)


def pipelines(X, C):
    """Return the steps of each pipeline."""
    is_dense, reg_covar = isinstance(X, np.ndarray), REG_COVAR if np.isfinite(C) else 0.0
    dense_q = ShiftedCholeskyQR(with_mean=True, whiten=True, reg_covar=reg_covar)
    sparse_q = ShiftedCholeskyQR(sparse_output=True, whiten=True, reg_covar=reg_covar)
    pca = PCA(whiten=True, svd_solver="full" if is_dense else "covariance_eigh")
    scaler = StandardScaler(with_mean=is_dense)
    # Newton's method needs the powers scaled, and the dummies are well scaled as they are.
    newton = [scaler if is_dense else "passthrough", logistic(C, solver="newton-cholesky")]
    return {
        "no step": [logistic(C)],
        "`StandardScaler`": [scaler, logistic(C)],
        "`PCA(whiten=True)`": [pca, logistic(C)],
        '`solver="newton-cholesky"`': newton,
        "dense Q": [dense_q, logistic(C * REG_COVAR)],
        "sparse Q": [sparse_q, logistic(C * REG_COVAR)],
    }


def measure(steps, X, y):
    """Return the best seconds of three fits, the solver's steps and the held-out log loss."""
    X_fit, X_test, y_fit, y_test = train_test_split(X, y, random_state=0)
    pipeline = make_pipeline(*steps)
    seconds = min(timeit.repeat(lambda: pipeline.fit(X_fit, y_fit), number=1, repeat=3))
    loss = log_loss(y_test, pipeline.predict_proba(X_test))
    return f"{seconds:.3f} s, {pipeline[-1].n_iter_[0]}, {loss:.3f}"


columns = {}
# On several threads, NumPy's and SciPy's BLAS fight for the cores and can slow L-BFGS tenfold.
# A fit that does not converge shows in its steps.
with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
    for name, X, y, C in tables():
        columns[f"{name}, {X.shape[0]:,}×{X.shape[1]}"] = {
            label: measure(steps, X, y) for label, steps in pipelines(X, C).items()
        }
print("Each cell has the whole fit's seconds, the solver's steps and the held-out log loss.\n")
print("| pipeline |", " | ".join(columns), "|")
print("|---" * (len(columns) + 1) + "|")
for label, cells in pd.DataFrame(columns).iterrows():
    print(f"| {label} |", " | ".join(cells), "|")
