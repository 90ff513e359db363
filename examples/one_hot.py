"""Name the redundant columns of a one-hot design matrix, and compare the two solutions."""

import numpy as np
import pandas as pd

from sksqr import QRLeastSquares, ShiftedCholeskyQR

rng = np.random.default_rng(0)
town = pd.Series(rng.choice(["Ames", "Boone", "Omaha"], 500))
houses = pd.DataFrame(
    {
        "town": town,
        "state": town.map({"Ames": "Iowa", "Boone": "Iowa", "Omaha": "Nebraska"}),
        "downstairs": rng.uniform(50, 120, 500),
        "upstairs": rng.uniform(0, 80, 500),
    }
)
houses["area"] = houses.downstairs + houses.upstairs
price = 2 * houses.area + 30 * (town == "Omaha") + rng.normal(0, 10, 500)
X = pd.get_dummies(houses)

qr = ShiftedCholeskyQR(with_mean=True).fit(X)
print(
    f"Rank {qr.rank_} of {X.shape[1]}. Dependent:", ", ".join(X.columns[~qr.support_]), end="\n\n"
)

least, basic = (QRLeastSquares(solution=s).fit(X, price) for s in ("min_norm", "basic"))
table = {"min_norm": least.coef_, "basic": basic.coef_, "its stderr": basic.coef_stderr_}
print(pd.DataFrame(table, index=X.columns).round(3))
print(f"\nTheir predictions differ by {np.abs(least.predict(X) - basic.predict(X)).max():.0e}.")
