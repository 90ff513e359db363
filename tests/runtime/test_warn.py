import pytest
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

from sksqr import ShiftedCholeskyQR

X, Y = [[1, 1], [2, 2]], [1, 2]


@pytest.mark.parametrize("names", [{}, {"__name__": "sksqr_user"}, {"__name__": "__main__"}])
@pytest.mark.parametrize("call", ["qr.fit(X)", "qr.fit_transform(X)", "pipeline.fit(X, Y)"])
def test_a_warning_points_at_the_users_line(call, names):
    qr = ShiftedCholeskyQR(on_rank_deficient="warn")
    scope = {"qr": qr, "pipeline": make_pipeline(qr, Ridge()), "X": X, "Y": Y, **names}
    with pytest.warns(UserWarning, match="rank 1") as caught:
        exec(compile(f"\n{call}", "script.py", "exec"), scope)
    assert [(warning.filename, warning.lineno) for warning in caught] == [("script.py", 2)]
