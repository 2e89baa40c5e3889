"""`fillna` and null tests, against pandas and statsmodels."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf

import dask_mscle as dm
from dask_mscle.errors import DataError, UsageError
from dask_mscle.formula.expression import Expression
from tests.formula.support import frame, full_fit

WHOLE = frame().astype({"k": "Int16", "flag": "boolean"})
_GAPS = np.random.default_rng(1).random(WHOLE.shape) < 0.2
DATA = WHOLE.mask(_GAPS).assign(y=WHOLE.y, w=WHOLE.x**2)
x, z, g = DATA.x, DATA.z, DATA.g


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("fillna(x, 0) + isnull(x)", [x.fillna(0), x.isna()]),
        ("notnull(x)", [x.notna()]),
        ("I(x is null) + I(z is not null)", [x.isna(), z.notna()]),
        ("fillna(x, -1.5) + z", [x.fillna(-1.5), z]),
        ("fillna(x, 0) + log(z) + I(x * w)", [x.fillna(0), np.log(z), x * DATA.w]),
        ("log(fillna(z, 1))", [np.log(z.fillna(1))]),
        ("fillna(x / z, 0) + isnull(x / z)", [(x / z).fillna(0), (x / z).isna()]),
        ("fillna(center(x), 0)", [(x - x.mean()).fillna(0)]),
        ("fillna(x, z)", [x.fillna(z)]),
        ("fillna(x, fillna(z, 0))", [x.fillna(z).fillna(0)]),
        (
            "where(w > 9, 1, fillna(x, z))",
            [x.fillna(z).mask((DATA.w > 9) & (x.notna() | z.notna()), 1)],
        ),
        ("fillna(flag, True)", [DATA.flag.fillna(True)]),
        ("fillna(k, 0.5)", [DATA.k.astype(float).fillna(0.5)]),
        ("fillna(x > 3, False)", [x > 3]),
        ("fillna(g, 'none')", [g.fillna("none") == level for level in ("b", "c", "none")]),
        ("fillna(g, 'a')", [g == "b", g == "c"]),
        ("isnull(g)", [g.isna()]),
    ],
)
def test_estimates_rows_and_predictions(terms, columns):
    rows = pd.DataFrame({f"v{k}": column.astype(float) for k, column in enumerate(columns)})
    wanted = smf.ols(f"y ~ {' + '.join(rows)}", rows.assign(y=DATA.y)).fit()
    fit = full_fit(DATA, f"y ~ {terms}")
    assert (fit.rows.used, fit.rows.dropped_missing) == (wanted.nobs, len(DATA) - wanted.nobs)
    np.testing.assert_allclose(fit.params, wanted.params, atol=1e-7)
    np.testing.assert_allclose(fit.predict(DATA), wanted.predict(rows), atol=1e-7)


def test_an_offset_a_response_and_a_filter():
    fit = full_fit(DATA, "fillna(x, 0) ~ w", offset="fillna(z, 2)", filter="fillna(g, 'a') == 'a'")
    rows = DATA.fillna({"x": 0, "z": 2})[g.fillna("a") == "a"]
    np.testing.assert_allclose(fit.params, smf.ols("I(x - z) ~ w", rows).fit().params)


@pytest.mark.parametrize(
    ("column", "value", "wanted"),
    [
        (pa.array([1.5, float("nan"), None]), "0", [1.5, 0, 0]),
        (pa.array([1.5, None], "float32"), "0.1", [1.5, 0.1]),
        (pa.array([np.float16(1.5), None], "float16"), "2", [1.5, 2]),
        (pa.array([200, None], "uint8"), "-1", [200, -1]),
        (pa.array([2**63 + 1, None], "uint64"), "0", [2**63 + 1, 0]),
        (pa.array([2**62 + 1, None]), "0.0", [2**62 + 1, 0]),
        (pa.array([Decimal("1.5"), None]), "0.25", [1.5, 0.25]),
        (pa.array([True, None]), "0", [True, False]),
        (pa.array([True, None]), "-1", [1, -1]),
        (pa.array([b"a", None]), "'b'", ["a", "b"]),
        (pa.array([dt.timedelta(minutes=1), None]), "5", [60, 5]),
        (pa.array([None, None], "date32"), "'2024-01-31'", [dt.date(2024, 1, 31)] * 2),
        (pa.array([None, None], "float64"), "'a'", ["a", "a"]),
    ],
)
def test_each_type(column, value, wanted):
    filled = Expression.parse(f"fillna(v, {value})", "term").evaluate(
        pa.record_batch({"v": column})
    )
    assert filled.to_pylist() == wanted


def test_a_time_is_read_in_the_columns_zone():
    column = pa.array([None, 0], pa.timestamp("ms", "Asia/Tokyo"))
    expression = Expression.parse("hour(fillna(v, '2024-01-31 05:00'))", "term")
    assert expression.evaluate(pa.record_batch({"v": column})).to_pylist() == [5, 9]


def test_whole_numbers_keep_their_names_and_a_categorical_stays_one():
    names = list(full_fit(DATA, "y ~ C(fillna(k, 0))").params.index[1:])
    assert names == [f"C(fillna(k, 0))[T.{level}]" for level in (0, 2, 10, 300)]
    fit = full_fit(DATA.astype({"k": "category"}), "y ~ fillna(k, 0)")
    assert list(fit.params.index[1:]) == [f"fillna(k, 0)[T.{level}]" for level in (0, 2, 10, 300)]


def test_saved_files_and_single_rows(tmp_path):
    formula = "y ~ fillna(x, 0) + isnull(x) + fillna(g, 'none') + C(fillna(flag, False))"
    sample = dm.subsample(DATA, formula, family="gaussian", n=300)
    sample.save(tmp_path / "sample.parquet")
    dm.load_subsample(tmp_path / "sample.parquet").fit().save(tmp_path / "fit.json")
    fit = dm.load_fit(tmp_path / "fit.json")
    pd.testing.assert_series_equal(fit.params, sample.fit().params)
    wanted = fit.params[["Intercept", "isnull(x)", "fillna(g, 'none')[T.none]"]].sum()
    for gap in (None, np.nan, pd.NA):
        assert fit.predict(dict.fromkeys(["x", "g", "flag"], gap))[0] == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("terms", "kind", "message"),
    [
        ("x + isnull(x)", UsageError, "rows without 'x' are dropped first.*fillna"),
        ("fillna(x, 0) + isnull(x) + x:z", UsageError, "also used unfilled"),
        ("x.fillna(0)", UsageError, r"Write fillna\(x, value\)"),
        ("fillna(x)", UsageError, "takes 2"),
        ("fillna('x', z)", UsageError, "where a column"),
        ("fillna(x, None)", UsageError, "not allowed"),
        ("fillna(x, 'none')", DataError, "a number with a number"),
        ("fillna(g, 0)", DataError, "text with quoted text"),
        ("fillna(1 / (x - x), 0)", DataError, "infinite"),
        ("fillna(center(sqrt(-z)), 0)", DataError, "0 distinct"),
    ],
)
def test_faults_are_named(terms, kind, message):
    with pytest.raises(kind, match=message):
        full_fit(DATA, f"y ~ {terms}")
