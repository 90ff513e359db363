"""A frame is encoded again exactly as its ColumnTransformer would do it."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

from sksqr._inference.encoding import transform

rng = np.random.default_rng(0)
UNIT = rng.zipf(1.5, 300) % 40
TEXTS = np.char.add("unit ", UNIT.astype(str))
FRAME = pd.DataFrame(
    {"x": rng.normal(size=300), "unit": UNIT, "year": np.arange(300) % 7, "union": UNIT % 2 > 0},
    rng.integers(0, 100, 300),
)
EFFECTS, COVARIATES = ["year", "unit"], ["union", "x"]
LEVELS = {
    "integers": UNIT,
    "halves": np.float16(UNIT),
    "signed zeros": np.where(UNIT % 2, 0.0, -0.0) * (UNIT < 9) + (UNIT > 20),
    "objects": pd.Series(TEXTS, FRAME.index, object),
    "strings": pd.array(TEXTS, "string"),
    "categories": pd.Categorical(TEXTS, [*np.unique(TEXTS)[::-1], "unused"]),
    "nullable": pd.array(UNIT, "Int64"),
    "beyond doubles": pd.arrays.ArrowExtensionArray(pa.array(UNIT + 2**60)),
    "long doubles": np.longdouble(UNIT) + np.longdouble(2) ** 60,
    "dates": UNIT.astype("datetime64[s]"),
    "NaN": np.where(UNIT == 2, np.nan, UNIT),
    "None and NaN": pd.Series([None, np.nan, *TEXTS[2:].tolist()], FRAME.index, object),
}


def fitted(frame, encoder=None, covariates="passthrough", **options):
    parts = (covariates, COVARIATES), (encoder or OneHotEncoder(), EFFECTS)
    return make_column_transformer(*parts, sparse_threshold=1, **options).fit(frame)


def assert_same(step, frame):
    before, found, right = frame.copy(), transform(step, frame), step.transform(frame)
    assert (found.dtype, found.nnz) == (right.dtype, right.nnz)
    assert_array_equal(found.toarray(), right.toarray())
    assert frame.equals(before)


@pytest.mark.parametrize("kind", LEVELS)
def test_levels_of_every_kind(kind):
    frame = FRAME.assign(unit=LEVELS[kind])
    assert_same(fitted(frame), frame)


@pytest.mark.parametrize(
    "options",
    [
        {"encoder": OneHotEncoder(drop="first")},
        {"encoder": OneHotEncoder(min_frequency=5)},
        {"encoder": OneHotEncoder(dtype=np.int8)},
        {"encoder": OneHotEncoder(categories=[range(7), range(20)], handle_unknown="ignore")},
        {"covariates": StandardScaler()},
        {"covariates": FunctionTransformer(lambda frame: frame * 2.0)},
        {"covariates": "drop"},
        {"covariates": "drop", "remainder": "passthrough"},
    ],
)
@pytest.mark.filterwarnings("ignore::FutureWarning")  # On how scikit-learn 1.6 lists a remainder.
def test_options(options):
    assert_same(fitted(FRAME, **options), FRAME)


def test_weights_and_columns_in_another_order():
    assert_same(fitted(FRAME), FRAME.iloc[:, ::-1])
    step = fitted(FRAME).set_params(transformer_weights={"onehotencoder": 3})
    assert_same(step.fit(FRAME), FRAME)


def test_the_encoder_sees_a_row_for_each_level():
    step, lengths = fitted(FRAME), []
    encoder = step.named_transformers_["onehotencoder"]
    encode = encoder.transform
    encoder.transform = lambda frame: lengths.append(len(frame)) or encode(frame)
    transform(step, FRAME)
    assert lengths == [len(set(UNIT))]


def test_an_unknown_level_is_refused_in_the_encoders_words():
    with pytest.raises(ValueError, match=r"unknown categories.*99"):
        transform(fitted(FRAME), FRAME.assign(year=[*FRAME.year.iloc[:-1], 99]))
