"""Plot where the paper's three plain passes break down, under each rule for the shift."""

import matplotlib.pyplot as plt
import numpy as np

from sksqr.datasets import make_arrowhead, make_sparse_columns
from sksqr.linalg import CholeskyBreakdownError, shifted_cholesky_qr3

SHIFTS = {"no shift": 0.0} | {rule: rule for rule in ("norm2", "column", "min", "frobenius")}
FAMILIES = {
    "Example I (arrowhead)": [make_arrowhead(beta) for beta in np.logspace(-4, -15, 23)],
    "Example II (two dense rows)": [make_sparse_columns(b) for b in np.logspace(-6, -17, 23)],
}


def succeeds(X, shift):
    """Whether three passes in plain doubles give an orthonormal Q."""
    try:
        Q, _ = shifted_cholesky_qr3(X, shift)
    except CholeskyBreakdownError:
        return False
    return np.linalg.norm(Q.T @ Q - np.eye(Q.shape[1])) < 1e-11


figure, panels = plt.subplots(1, 2, figsize=(10, 3.2), sharey=True, layout="constrained")
for axes, (title, matrices) in zip(panels, FAMILIES.items(), strict=True):
    conditions = np.array([np.linalg.cond(X.toarray()) for X in matrices])
    print(title)
    for row, (label, shift) in enumerate(SHIFTS.items()):
        is_good = np.array([succeeds(X, shift) for X in matrices])
        good, bad = conditions[is_good], conditions[~is_good]
        print(f"  {label:10} first fails at condition number {bad.min(initial=np.inf):.0e}")
        axes.semilogx(good, [row] * len(good), "o", color="C0", label="Q is orthonormal")
        axes.semilogx(bad, [row] * len(bad), "x", color="C3", label="the passes break down")
    axes.set(title=title, xlabel="condition number κ")
    axes.set_yticks(range(len(SHIFTS)), SHIFTS)
figure.legend(handles=panels[0].lines[:2], loc="outside lower center", ncols=2)
figure.savefig("shift_rules.png")
print("Wrote shift_rules.png")
