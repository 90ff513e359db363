"""The Q of a Vandermonde matrix holds orthogonal polynomials, and extends to new points."""

import matplotlib.pyplot as plt
import numpy as np

from sksqr import ShiftedCholeskyQR

DEGREE = 16
nodes, weights = np.polynomial.legendre.leggauss(200)
powers = np.vander((nodes + 1) / 2, DEGREE + 1, increasing=True)
qr = ShiftedCholeskyQR().fit(powers, sample_weight=weights / 2)

t = np.linspace(0, 1, 400)
found = qr.transform(np.vander(t, DEGREE + 1, increasing=True))
legendre = np.polynomial.legendre.legvander(2 * t - 1, DEGREE) * np.sqrt(
    2 * np.arange(DEGREE + 1) + 1
)
print(f"The powers have condition number {qr.condition_:.0e}.")
print(f"Q differs from the Legendre polynomials by {np.abs(found - legendre).max():.0e},")
print("which is the rounding of the powers times that number.")

figure, axes = plt.subplots(figsize=(8, 4), layout="constrained")
for degree in (1, 2, 5, DEGREE):
    (line,) = axes.plot(t, found[:, degree], label=f"degree {degree}")
    axes.plot(t[::10], legendre[::10, degree], ".", color=line.get_color())
axes.set(xlabel="t", ylim=(-4, 6), title="Columns of Q (lines) and Legendre polynomials (dots)")
axes.legend(ncols=4, loc="upper center")
figure.savefig("orthogonal_polynomials.png")
print("Wrote orthogonal_polynomials.png")
