"""Names, groups, aliases, the table's words, and what is refused."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.pipeline import Pipeline, make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler, TargetEncoder

from sksqr import QRLeastSquares, SelectIndependent, ShiftedCholeskyQR
from sksqr.inference import aliases, covariance, leverage, summary

import reference_data
from ..helpers import needs_data
from .designs import hat, panel, peer

P = panel()
FRAME = pd.DataFrame(P.X[:, :3], 1000 - 3 * np.arange(240), ["tenure", "age", "union"])
FRAME = FRAME.assign(unit=P.unit, year=P.year, educ=P.unit % 5 + 9.0, firm=P.groups[:, 0])
COVARIATES = ["tenure", "age", "union"]
NULL_LABELS = pa.array([*"abc" * 79, "c", None, None]).dictionary_encode()


def pipeline(*parts, **parameters):
    parts = parts or ((OneHotEncoder(), ["unit", "year"]), ("passthrough", COVARIATES))
    return make_pipeline(make_column_transformer(*parts), QRLeastSquares(**parameters))


def words(table):
    return " ".join(str(table).split())


@pytest.fixture(scope="module")
def model():
    return pipeline().fit(FRAME, P.y)


def clustered(model, groups, X=FRAME, y=P.y):
    return summary(model, X, y, columns=COVARIATES, cov_type="cluster", groups=groups)


def test_from_a_frame_to_a_table(model):
    table, right = (
        clustered(model, FRAME["firm"]),
        peer(P.independent, P.y, None, "one way", P.groups),
    )
    frame = pickle.loads(pickle.dumps(table)).to_frame()
    assert list(frame) == ["coef", "stderr", "t", "p", "low", "high", "identified"]
    assert list(frame.index) == list(table.names) == COVARIATES
    assert_allclose(frame.stderr, right.bse[1:4], rtol=1e-10)
    for part in ("240 rows", "rank 18", "221 residual", f"R² {right.rsquared:.4f}", "25 clusters"):
        assert part in str(table)
    assert f"tenure {table.coef[0]:.6g} {table.stderr[0]:.6g}" in words(table)
    assert_allclose(leverage(model, FRAME), hat(P.independent), rtol=1e-12)


@pytest.mark.parametrize(
    "encoder",
    [
        OneHotEncoder(),
        OneHotEncoder(drop="first"),
        OneHotEncoder(min_frequency=19),
        OneHotEncoder(feature_name_combiner=lambda column, level: f"{level}:{column}"),
        OneHotEncoder(categories=[range(10), ["a__b", "c"]], handle_unknown="ignore"),
    ],
)
@pytest.mark.parametrize("options", [{}, {"verbose_feature_names_out": False}])
def test_the_names_of_a_column_transformers_parts_agree_with_its_own(encoder, options):
    frame = FRAME.assign(kind=np.array(["a__b", "c", None, np.nan, "c"], object)[P.year])
    frame = frame.astype({"kind": "category"}) if options else frame
    parts = (StandardScaler(), ["age"]), (encoder, ["unit", "kind"]), ("drop", ["firm"])
    columns = make_column_transformer(
        *parts, remainder="passthrough", sparse_threshold=1, **options
    )
    model = make_pipeline(columns, QRLeastSquares(solution="basic")).fit(frame, P.y)
    right = summary(model[-1], columns.transform(frame), P.y, cov_type="HC1").stderr[1:]
    for j, name in enumerate(columns.get_feature_names_out()):
        assert summary(model, columns=name).coef == model[-1].coef_[j]
    table = summary(model, frame[frame.columns[::-1]], P.y, columns=slice(None), cov_type="HC1")
    assert_allclose(table.stderr, right, rtol=1e-14)
    with pytest.raises(ValueError, match="missing"):
        summary(model, frame.drop(columns="unit"))


@pytest.mark.parametrize(
    "columns",
    [
        ["passthrough__age", "union"],
        [18, -1],
        ("age", np.int8(19)),
        np.arange(20) > 17,
        [False] * 18 + [True] * 2,
        pd.Index(["age", "union"]),
        pl.Series(["age", "union"]),
        slice(-2, None),
    ],
)
def test_columns_are_positions_names_or_a_mask(model, columns):
    assert summary(model, columns=columns).stderr == pytest.approx(model[-1].coef_stderr_[-2:])


def test_where_names_come_from(model):
    def names(model):
        return summary(model.fit(FRAME[COVARIATES], P.y)).names.tolist()

    assert summary(model).names[[0, 1, -1]].tolist() == [
        "intercept",
        "onehotencoder__unit_0",
        "passthrough__union",
    ]
    assert summary(model, columns="intercept").coef == model[-1].intercept_
    assert names(QRLeastSquares(fit_intercept=False)) == COVARIATES
    assert names(make_pipeline(QRLeastSquares())) == ["intercept", *COVARIATES]
    inner = Pipeline([("nothing", "passthrough"), ("fit", QRLeastSquares())])
    assert names(make_pipeline(StandardScaler(), inner)) == ["intercept", *COVARIATES]
    unnamed = FunctionTransformer(np.asarray)
    assert names(make_pipeline(unnamed, QRLeastSquares())) == ["intercept", "x0", "x1", "x2"]
    late = make_pipeline(FunctionTransformer(abs), StandardScaler(), QRLeastSquares())
    assert names(late) == ["intercept", *COVARIATES]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ("tenur", "Unknown column 'tenur'.*closest are.*'tenure'"),
        ("year", "Unknown column 'year'.*year_0"),
        ([20], "position 20.*20 columns"),
        ([True, False], "mask.*2 entries"),
        ([1.5], "positions, names or a mask"),
        ([], "selects nothing"),
    ],
)
def test_bad_columns(model, columns, message):
    with pytest.raises(ValueError, match=message):
        covariance(model, columns=columns)


@pytest.mark.parametrize(
    "nameless",
    [
        FunctionTransformer(np.cos),
        make_pipeline(FunctionTransformer(np.cos), StandardScaler()),
        make_pipeline(StandardScaler(), make_pipeline(FunctionTransformer(np.cos))),
    ],
)
def test_a_part_without_names_does_not_hide_those_of_the_others(nameless):
    parts = (nameless, ["tenure"]), (OneHotEncoder(), ["unit"]), ("passthrough", ["age"])
    model = pipeline(*parts).fit(FRAME, P.y)
    assert summary(model, columns=["age", "unit_0"]).coef.tolist() == [*model[-1].coef_[[-1, 1]]]
    with pytest.raises(ValueError, match=r"Unknown column 'aeg'.*get_feature_names_out"):
        summary(model, columns="aeg")


@pytest.mark.parametrize(
    "unit", [np.float16(P.unit), pd.arrays.ArrowExtensionArray(pa.array(P.unit + 2**60))]
)
def test_any_levels_that_the_encoder_takes(unit):
    frame = FRAME.assign(unit=unit)
    model = pipeline().fit(frame, P.y)
    given = {"columns": [-3, -2, -1], "cov_type": "cluster", "groups": P.unit}
    right = summary(model[-1], model[0].transform(frame), P.y, **given)
    assert_allclose(clustered(model, P.unit, frame).stderr, right.stderr, rtol=1e-14)


def test_a_plain_name_must_be_unambiguous():
    model = pipeline(
        ("passthrough", ["age"]),
        (FunctionTransformer(np.cos, feature_names_out="one-to-one"), ["age"]),
    )
    with pytest.raises(ValueError, match=r"could be any of.*passthrough__age"):
        summary(model.fit(FRAME, P.y), columns=["age"])


def test_labels_of_every_kind(model):
    firm, other = P.groups.T
    texts = np.char.add("firm ", firm.astype(str))
    one_way = [
        firm.tolist(),
        (firm * 10 - 120).astype(np.int8),
        firm * 2**50,
        firm.astype(np.uint64) + np.uint64(2**63),
        firm / 7,
        firm.astype("datetime64[D]"),
        firm[:, None],
        texts,
        [1 if f == 0 else "1" if f == 1 else f for f in firm],
        pd.Categorical(texts, [*np.unique(texts), "unused"]),
        pd.Series(texts, FRAME.index, "string"),
        FRAME[["firm"]],
        pl.Series(texts, dtype=pl.Categorical),
        pa.array(texts),
        pa.array(texts).dictionary_encode(),
    ]
    two_ways = [
        P.groups.tolist(),
        (texts, other),
        [FRAME["firm"], other],
        pd.DataFrame({"a": texts, "b": other}, FRAME.index),
        pd.MultiIndex.from_arrays([texts, other]),
        pl.DataFrame({"a": texts, "b": other}),
        pa.table({"a": texts, "b": other}),
    ]
    for kind, all_groups in (("one way", one_way), ("two ways", two_ways)):
        right = peer(P.independent, P.y, None, kind, P.groups).bse[1:4]
        for groups in all_groups:
            assert_allclose(clustered(model, groups).stderr, right, rtol=1e-10)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (None, "needs groups"),
        ("firm", r"a label or two for each row.*'firm'"),
        (["firm", "year"], r"not names of columns. Pass X\[\['firm', 'year'\]\]"),
        (P.unit[:-1], "X has 240 rows and groups has 239"),
        (np.ones((240, 3)), "one or two columns"),
        (np.zeros(240), "only one cluster"),
        (np.column_stack([P.unit, np.zeros(240)]), "only one cluster"),
        (FRAME["firm"].sort_index(), "not aligned with X"),
        (FRAME[["firm", "year"]].reset_index(drop=True), "not aligned with X"),
        (np.r_[np.nan, P.unit[1:]], "1 missing"),
        (["a", np.nan, None, pd.NA, pd.NaT] + ["b"] * 235, "4 missing"),
        (pd.Categorical([None] + ["a", "b"] * 119 + [None]), "2 missing"),
        (pl.Series([None, *P.unit[1:]]), "1 missing"),
        (NULL_LABELS, "2 missing"),
        (pa.chunked_array([NULL_LABELS[:7], NULL_LABELS[7:]]), "2 missing"),
        (pa.table({"firm": NULL_LABELS}), "2 missing"),
        ([P.unit, NULL_LABELS], "2 missing"),
        (pa.array([*P.unit[1:], None]).dictionary_encode(), "1 missing"),
        (pa.array([*"abc" * 79, "c", None, None]).dictionary_encode("encode"), "2 missing"),
        (pd.arrays.ArrowExtensionArray(NULL_LABELS), "2 missing"),
        (pd.Series(pd.arrays.ArrowExtensionArray(NULL_LABELS), FRAME.index), "2 missing"),
        (pl.from_arrow(NULL_LABELS), "2 missing"),
        (np.ma.masked_equal(np.arange(240), 3), "1 missing"),
        (np.array(["NaT"] + ["2020-01-01"] * 239, "datetime64[D]"), "1 missing"),
    ],
)
def test_bad_groups(model, groups, message):
    with pytest.raises(ValueError, match=message):
        clustered(model, groups)


@pytest.mark.parametrize("kind", ["classical", "HC1"])
def test_other_data_is_refused(fit, kind):
    model = fit(P.X, P.y, P.weights)
    for X, y, weights in [
        (P.X[:200], P.y[:200], P.weights[:200]),
        (P.X, P.y, None),
        (P.X, P.y, P.weights[::-1]),
        (P.X, P.y[::-1], P.weights),
        (P.X, P.y + 1, P.weights),
        (P.X, P.y * 1e300, P.weights),
        (P.X, np.c_[P.y, P.y], P.weights),
        (P.X[:, ::-1], P.y, P.weights),
        (panel(seed=1).X, P.y, P.weights),
    ]:
        with pytest.raises(ValueError, match="not the training data"):
            summary(model, X, y, cov_type=kind, sample_weight=weights)
    for X, weights in [(P.X, None), (P.X[:5], P.weights[:5]), (panel(seed=1).X, P.weights)]:
        with pytest.raises(ValueError, match="not the training data"):
            leverage(model, X, weights)
    shuffled = summary(model, P.X[::-1], P.y[::-1], cov_type=kind, sample_weight=P.weights[::-1])
    assert_allclose(shuffled.stderr[1:4], peer(P.independent, P.y, P.weights, kind).bse[1:4])


def test_a_step_that_hides_names_or_does_not_repeat_itself_is_blamed():
    frame = FRAME[COVARIATES]
    unnamed = make_column_transformer((FunctionTransformer(abs), COVARIATES))
    with pytest.raises(ValueError, match="step without get_feature_names_out"):
        summary(make_pipeline(unnamed, QRLeastSquares()).fit(frame, P.y), columns=COVARIATES)
    with pytest.raises(ValueError, match=r"no names in the fit\. Pass"):
        summary(QRLeastSquares().fit(frame.to_numpy(), P.y), frame, P.y, columns=COVARIATES)
    encoded = make_pipeline(TargetEncoder(), QRLeastSquares()).fit(FRAME[["firm"]], P.y)
    with pytest.raises(ValueError, match="such as TargetEncoder"):
        summary(encoded, FRAME[["firm"]], P.y, cov_type="HC1")


def test_bad_models_and_options(model):
    Y = np.c_[P.y, P.y]
    for function in (covariance, summary, aliases, lambda model: leverage(model, P.X)):
        for penalised in (
            QRLeastSquares(alpha=1),
            QRLeastSquares(alpha=[0, 1], solver="iterative"),
        ):
            if function in (covariance, summary, aliases):
                with pytest.raises(ValueError, match="needs alpha=0"):
                    function(penalised.fit(P.X, Y))
        with pytest.raises(NotFittedError):
            function(pipeline())
        with pytest.raises(TypeError, match="Got Ridge"):
            function(make_pipeline(Ridge()).fit(P.X, Y))
    for given, message in [
        ({"cov_type": "HC4"}, "'cov_type' parameter must be one of"),
        ({"cov_type": "HC1"}, "Pass the training data"),
        ({"y": P.y}, "without X"),
        ({"sample_weight": P.weights}, "sample_weight was passed without X"),
        ({"groups": P.unit}, "would ignore groups"),
        ({"level": 95}, "between 0 and 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            summary(model, **given)
    with pytest.raises(ValueError, match="needs reg_covar=0"):
        aliases(ShiftedCholeskyQR(reg_covar=1).fit(P.X))


@pytest.mark.parametrize("solution", ["min_norm", "basic"])
@pytest.mark.parametrize("order", [1, -1])
def test_an_absorbed_covariate_is_marked_in_any_order(fit, solution, order):
    X = np.column_stack([P.X, FRAME.educ])[:, ::order]
    table = summary(fit(X, P.y, solution=solution), columns=[0, 20][::order])
    assert table.identified.tolist() == [True, False]
    assert np.isnan(table.stderr[1]) == (solution == "min_norm" or order == 1)
    assert f"{table.names[1]} is not identified: it is tied to" in words(table)
    assert ("a contrast" in words(table)) != np.isnan(table.stderr[1])


@needs_data
@pytest.mark.parametrize("solution", ["min_norm", "basic"])
@pytest.mark.parametrize("order", [1, -1])
def test_wagepan(solution, order):
    frame = reference_data.table("wagepan")
    parts = [("passthrough", ["union", "educ"]), (OneHotEncoder(), ["nr", "year"])][::order]
    table = summary(
        pipeline(*parts, solution=solution).fit(frame, frame.lwage), columns=["union", "educ"]
    )
    assert table.identified.tolist() == [True, False]
    assert "educ is not identified: it is tied to intercept and onehotencoder__nr_" in words(table)


def test_a_constant_or_empty_column_is_pointed_out(fit):
    X = np.column_stack([P.X[:, :3], np.full(240, 2.0), np.zeros(240)])
    text = words(summary(fit(X, P.y, P.weights), columns=[0, 4]))
    assert "its own constant column, x3, beside the intercept" in text
    assert "x4 is not identified: it is zero in every row" in text
    table = summary(fit(X, P.y, P.weights, fit_intercept=False))
    assert "constant" not in words(table)
    right = peer(X[:, :4], P.y, P.weights, "classical")
    assert table.r_squared == pytest.approx(right.rsquared, rel=1e-12)


def test_doubtful_clustered_errors_are_pointed_out():
    model = QRLeastSquares(solution="basic").fit(P.X, P.y)
    table = summary(model, P.X, P.y, cov_type="cluster", groups=P.unit)
    assert "that cluster's own noise, and is too small: x3 … x13 (11 columns)." in words(table)
    X, y = np.ones((4, 1)), [1, -1, -1, 1]
    groups, model = [[0, 0], [0, 1], [1, 0], [1, 1]], QRLeastSquares(fit_intercept=False).fit(X, y)
    table = summary(model, X, y, cov_type="cluster", groups=groups)
    assert np.isnan(table.stderr[0])
    assert "negative variance" in words(table)


def test_long_tables_are_shortened_and_html_is_escaped(rng):
    X = pd.DataFrame(rng.random((200, 60))).add_prefix("<b>&").assign(**{"<i>": 1.0})
    table = summary(QRLeastSquares().fit(X, rng.random(200)))
    assert len(table.to_frame()) == len(table) == 62
    assert str(table).count("\n<b>&") == 18
    assert "42 rows are not shown" in str(table)
    page = table._repr_html_()
    assert page.count("<th>&lt;b&gt;&amp;") == 18
    assert "<b>" not in page
    assert "<i>" not in page


def assert_aliases_give_the_dropped_columns(model, X, tolerance):
    columns = {"intercept": np.ones(len(X)), **{f"x{j}": x for j, x in enumerate(X.T)}}
    found = aliases(model)
    assert list(found) == [f"x{j}" for j in np.flatnonzero(~model.support_)]
    for name, terms in found.items():
        assert not set(terms) & set(found)
        total = sum(multiple * columns[term] for term, multiple in terms.items())
        assert np.abs(total - columns[name]).max() <= tolerance * np.abs(columns[name]).max()
    return found


@pytest.mark.parametrize("solution", ["min_norm", "basic"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_aliases(fit, solution, dtype):
    X = np.column_stack([P.X, 0.1 * P.X[:, 1] + 2, np.zeros(240)]).astype(dtype)
    tolerance = 100 * float(np.finfo(dtype).eps)
    found = assert_aliases_give_the_dropped_columns(fit(X, P.y, solution=solution), X, tolerance)
    years = dict.fromkeys(["x15", "x16", "x17", "x18"], -1)
    assert found["x19"] == pytest.approx({"intercept": 1, **years}, tolerance)
    assert found["x20"] == pytest.approx({"intercept": 2, "x1": 0.1}, tolerance)
    assert found["x21"] == {}


def test_aliases_of_an_iterated_model(iterate):
    found, right = aliases(iterate(P.X, P.y)), aliases(QRLeastSquares().fit(P.X, P.y))
    assert found == {name: pytest.approx(terms, 1e-8) for name, terms in right.items()}


@pytest.mark.parametrize("with_mean", [False, True])
@pytest.mark.parametrize("whiten", [False, True])
def test_aliases_of_the_transformer(with_mean, whiten):
    X = np.column_stack([P.X, 0.1 * P.X[:, 1] - P.X[:, 0], np.zeros(240)])
    model = ShiftedCholeskyQR(with_mean=with_mean, whiten=whiten).fit(X)
    found = assert_aliases_give_the_dropped_columns(pickle.loads(pickle.dumps(model)), X, 1e-14)
    assert found["x20"] == pytest.approx({"x0": -1, "x1": 0.1}, 1e-14)
    assert aliases(model.fit(np.zeros((3, 1)))) == {"x0": {}}
    named = make_pipeline(OneHotEncoder(), model).fit(FRAME[["year"]].assign(late=P.year > 2))
    assert aliases(named)["late_False"] == pytest.approx({f"year_{i}": 1 for i in range(3)})


def test_targets_keep_a_frames_names():
    Y = pd.DataFrame({"wage": P.y, "hours": np.cos(P.y)})
    model = QRLeastSquares().partial_fit(P.X[:99], Y[:99])
    with pytest.raises(ValueError, match=r"earlier batches had \['wage', 'hours'\]"):
        model.partial_fit(P.X[99:], Y[["hours", "wage"]][99:])
    model = pickle.loads(pickle.dumps(model.partial_fit(P.X[99:], Y[99:])))
    stored = pickle.dumps(summary(model, columns=[0]))
    assert b"sksqr._" not in stored
    table = pickle.loads(stored)
    assert "target hours:" in str(table)
    assert table.to_frame().loc["hours", "coef"].tolist() == [model.coef_[1, 0]]
    assert "target 1:" in str(summary(model.fit(P.X, Y.to_numpy())))


@pytest.mark.parametrize(
    "year",
    [
        np.where(P.year == 2, np.nan, P.year),
        np.array(["a", "b", None, "c", "d"], object)[P.year],
        pd.Categorical.from_codes(P.year - 1, [*"abcd"]),
    ],
)
@pytest.mark.parametrize(
    "encoder", [OneHotEncoder(drop="first"), make_pipeline(make_union(OneHotEncoder()))]
)
def test_a_missing_value_that_became_a_level_is_pointed_out(year, encoder):
    model = pipeline((encoder, ["unit", "year"]), ("passthrough", COVARIATES))
    assert "made NaN a level of year," in words(summary(model.fit(FRAME.assign(year=year), P.y)))
    assert "NaN" not in words(summary(model.fit(FRAME, P.y)))


def test_frozen_models_and_pipelines():
    X = FRAME.assign(twice=2 * FRAME["age"])
    pipeline = make_pipeline(StandardScaler(), QRLeastSquares()).fit(X, P.y)
    steps = [FrozenEstimator(step) for _, step in pipeline.steps]
    for frozen in (FrozenEstimator(pipeline), make_pipeline(*steps)):
        tables = (str(summary(model, X, P.y, cov_type="HC1")) for model in (frozen, pipeline))
        assert len(set(tables)) == 1
        assert np.array_equal(leverage(frozen, X), leverage(pipeline, X))
        assert aliases(frozen) == aliases(pipeline)
    selector = SelectIndependent().fit(X)
    assert aliases(FrozenEstimator(selector)) == {"twice": {"age": 2.0}}


def test_errors_that_least_norm_lacks_name_the_basic_solution():
    X, way_out = FRAME.assign(twice=2 * FRAME["age"], zero=0.0), 'Fit with solution="basic"'
    model = QRLeastSquares().fit(X, P.y)
    assert way_out in " ".join(summary(model).notes)
    assert way_out not in " ".join(summary(model, columns=["tenure", "zero"]).notes)
    table = summary(QRLeastSquares(solution="basic").fit(X, P.y), columns="age")
    assert np.isfinite(table.stderr).all()
    assert way_out not in " ".join(table.notes)
