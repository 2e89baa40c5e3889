"""What each column type means as a number and as a category."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dask_mscle as dm
from dask_mscle.errors import DataError
from tests.formula.support import full_fit

pytestmark = pytest.mark.filterwarnings("ignore:level_few_rows")

DAYS = [dt.date(1969, 12, 31), dt.date(1970, 1, 11), dt.date(2024, 1, 31)]
MOMENTS = [dt.datetime(1969, 12, 31, 18), dt.datetime(1970, 1, 11), dt.datetime(2024, 1, 31, 12)]
MOMENT_LEVELS = ["1970-01-11 00:00:00", "2024-01-31 12:00:00"]
TENTHS = [Decimal("-1.5"), Decimal("0.1"), Decimal("2.0")]

# (three ascending values, the numbers they stand for, the names of the last two as levels)
TYPES = [
    (pa.array([-128, 0, 127], pa.int8()), [-128, 0, 127], ["0", "127"]),
    (pa.array([-100, 0, 20], pa.int8()), [-100, 0, 20], ["0", "20"]),
    (pa.array([0, 200, 255], pa.uint8()), [0, 200, 255], ["200", "255"]),
    (pa.array([0, 2**63, 2**64 - 1], pa.uint64()), [0, 2**63, 2**64], [2**63, 2**64 - 1]),
    (pa.array(np.array([-1, 0.5, 6e4], np.float16)), [-1, 0.5, 6e4], ["0.5", "60000.0"]),
    (pa.array([-1, 0.1, 2], pa.float32()), [-1, 0.1, 2], ["0.1", "2.0"]),
    (pa.array(TENTHS, pa.decimal32(4, 2)), [-1.5, 0.1, 2], ["0.1", "2.0"]),
    (pa.array(TENTHS, pa.decimal128(38, 18)), [-1.5, 0.1, 2], ["0.1", "2.0"]),
    (pa.array(TENTHS, pa.decimal256(50, 2)), [-1.5, 0.1, 2], ["0.1", "2.0"]),
    (
        pa.array([0, 10**20, 10**20 + 1], pa.decimal128(38, 0)),
        [0, 1e20, 1e20],
        [10**20, 10**20 + 1],
    ),
    (pa.array([False, True, True]), [0, 1, 1], ["True"]),
    (pa.array(DAYS), [-1, 10, 19753], ["1970-01-11", "2024-01-31"]),
    (pa.array(DAYS, pa.date64()), [-1, 10, 19753], ["1970-01-11", "2024-01-31"]),
    (pa.array(MOMENTS, pa.timestamp("ms")), [-0.25, 10, 19753.5], MOMENT_LEVELS),
    (pa.array(MOMENTS, pa.timestamp("ns")), [-0.25, 10, 19753.5], MOMENT_LEVELS),
    (
        pa.array(MOMENTS, pa.timestamp("us", "Asia/Tokyo")),
        [-0.25, 10, 19753.5],
        ["1970-01-11 09:00:00+0900", "2024-01-31 21:00:00+0900"],
    ),
    (pa.array([0, 1500, 3_600_000], pa.time32("ms")), [0, 1.5, 3600], ["00:00:01.5", "01:00:00"]),
    (pa.array([0, 9000, 10_000], pa.duration("ms")), [0, 9, 10], ["9.0", "10.0"]),
    (pa.array(["B", "a", "é"]), None, ["a", "é"]),
    (pa.array(["B", "a", "é"], pa.large_string()), None, ["a", "é"]),
    (pa.array([b"B", b"a", b"c"]), None, ["a", "c"]),
    (pa.array([b"B", b"a", b"c"], pa.binary(1)), None, ["a", "c"]),
]
# Each value thrice, and a null.
ROWS = pa.array([0, 1, 2] * 3 + [None])
Y = np.array([1, 2, 7, 2, 4, 9, 0, 3, 5, 100.0])


@pytest.mark.parametrize(
    ("values", "numbers", "levels"), TYPES, ids=[str(case[0].type) for case in TYPES]
)
def test_meaning(values, numbers, levels, tmp_path):
    table = pa.table({"y": Y, "x": values.take(ROWS)})
    pq.write_table(table, tmp_path / "data.parquet")
    if numbers is not None:
        fit = full_fit(tmp_path / "data.parquet", "y ~ x")
        expected = np.polyfit(np.array(numbers * 3, float), Y[:-1], 1)[::-1]
        np.testing.assert_allclose(fit.params, expected, rtol=1e-6)
        assert fit.rows.dropped_missing == 1

    term = "x" if numbers is None else "C(x)"
    full_fit(tmp_path / "data.parquet", f"y ~ {term}").save(tmp_path / "fit.json")
    fit = dm.load_fit(tmp_path / "fit.json")
    assert list(fit.params.index[1:]) == [f"{term}[T.{level}]" for level in levels]
    means = [1, 3, 7] if len(levels) == 2 else [1, 5, 5]
    np.testing.assert_allclose(fit.predict(table), [*means * 3, np.nan])


def test_pandas_nullable_types():
    data = pd.DataFrame({"y": Y, "x": [1, 2, 4] * 3 + [None], "b": [True] * 4 + [False] * 6})
    expected = full_fit(data[:-1].astype(float), "y ~ x + b").params
    for kinds in ({"x": "Int16", "b": "boolean"}, {"x": "Float32", "b": "bool[pyarrow]"}):
        np.testing.assert_allclose(full_fit(data.astype(kinds), "y ~ x + b").params, expected)


def test_calendar_parts_are_in_the_columns_zone():
    moments = pa.array([dt.datetime(2023, 12, 31, 20), dt.datetime(2023, 6, 5, 1)] * 5)
    table = pa.table({"y": Y, "t": moments.cast(pa.timestamp("s", "Asia/Tokyo"))})
    for part, level in {"year": 2024, "month": 6, "day": 5, "hour": 10}.items():
        assert full_fit(table, f"y ~ C({part}(t))").params.index[1] == f"C({part}(t))[T.{level}]"


@pytest.mark.parametrize(
    ("values", "term", "message"),
    [
        ([[1], [2]], "x", "list.*numbers are needed"),
        ([{"a": 1}, {"a": 2}], "C(x)", "struct.*single values are needed"),
        ([b"\xff", b"a"], "x", "not UTF-8"),
        ([1, 2], "month(x)", "date or timestamp column is needed"),
    ],
)
def test_types_without_a_meaning_are_refused(values, term, message):
    with pytest.raises(DataError, match=f"term .*x.*{message}"):
        full_fit(pa.table({"y": Y, "x": values * 5}), f"y ~ {term}")
