"""The data that the stored models were fitted on. Never change it, nor a pickle beside it."""

import numpy as np
from scipy import sparse

# Small models were fitted on the first eight rows.
I = np.arange(12)  # noqa: E741
X = np.column_stack([I % 2, 1 - I % 2, I**2, I**2 + 1e-6 * (I % 5)])
Y = np.column_stack([I % 3, I % 7])

# The others on the first 260 or 60 rows of two effects and two columns that nearly agree.
J = np.arange(330)
WIDE = sparse.csr_array(
    np.column_stack(
        [np.eye(110)[J % 110], np.eye(3)[J % 7 % 3], J**2 % 11, J**2 % 11 + 2.0**-25 * (J**3 % 13)]
    )
)
WIDE_Y = np.column_stack([J % 17, J**2 % 19])

# Without the last column, and with two rows that are long.
LONG = sparse.vstack([np.outer([1, 2], J[:114] + 1) ** 2 % 7, WIDE[2:, :-1]], format="csr")
