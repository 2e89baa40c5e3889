"""Filters, against plain Python applied to one row at a time."""

import datetime as dt
import math
from decimal import Decimal
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dask_mscle as dm
from dask_mscle.errors import DataError, UsageError
from dask_mscle.formula.model import select_rows
from dask_mscle.lake import open_lake
from dask_mscle.options import SampleOptions
from dask_mscle.sampling.planning import Job

PARIS = ZoneInfo("Europe/Paris")
NOON, DAY = dt.datetime(2024, 1, 31, 12), dt.date(2024, 1, 31)
HOUR = dt.timedelta(hours=1)
NOON_NS = 1_706_702_400 * 10**9
# name: (type, values)
COLUMNS = {
    "i": (pa.int8(), [-128, -1, 0, 2, 3, 127, None]),
    "big": (pa.int64(), [-(2**63), 2**53, 2**53 + 1, 2**62 + 1, 2**62 + 2, None]),
    "u": (pa.uint64(), [0, 2**53 + 1, 2**63 + 5, 2**64 - 1, None]),
    "f": (pa.float64(), [-math.inf, -0.0, 0.1, 2.0, math.inf, math.nan, None]),
    "f32": (pa.float32(), [0.0, 0.1, 0.7, math.inf, math.nan, None]),
    "f16": (pa.float16(), [0.0, 0.1, 0.7, math.nan, None]),
    "d": (pa.decimal128(5, 2), [Decimal("-0.10"), Decimal("0.10"), Decimal("2.00"), None]),
    "wide": (pa.decimal128(38, 0), [Decimal(0), Decimal(2), Decimal(10**37 + 1), None]),
    "s": (pa.string(), ["", "a", "and", "b", "it's", "é", None]),
    "b": (pa.bool_(), [False, True, None]),
    "day": (pa.date32(), [DAY - 24 * HOUR, DAY, dt.date(9999, 12, 31), None]),
    "t": (pa.timestamp("ms"), [NOON - 12 * HOUR, NOON, NOON + HOUR, None]),
    "ns": (pa.timestamp("ns"), [NOON_NS - 1, NOON_NS, NOON_NS + 1, None]),
    "tz": (
        pa.timestamp("us", "Europe/Paris"),
        [(NOON + hours * HOUR).replace(tzinfo=PARIS) for hours in (-12, 0, 1)] + [None],
    ),
    "nothing": (pa.null(), [None]),
}
FOLDERS = {
    "year=2023/code=01/on=2024-01-30": (2023, "01", DAY - 24 * HOUR),
    "year=2024/code=1/on=2024-01-31": (2024, "1", DAY),
    "year=__HIVE_DEFAULT_PARTITION__/code=a%2Fb/on=2024-01-31": (None, "a/b", DAY),
}


def column(kind, values):
    if pa.types.is_float16(kind):
        return pa.array(values, pa.float32()).cast(kind)
    return pa.array(values, kind)


@pytest.fixture(scope="module")
def lake(tmp_path_factory):
    """Row groups of three rows, which mostly hold one or two values, so that many are pruned."""
    root, random, rows = tmp_path_factory.mktemp("filters"), np.random.default_rng(0), []
    for number, (folder, keys) in enumerate(FOLDERS.items()):
        data = {"row": range(len(rows), len(rows) + 48), "y": random.normal(size=48)}
        for name, (_, values) in COLUMNS.items():
            steps = np.cumsum(random.random(48) < 0.4) + random.integers(9)
            data[name] = [values[step % len(values)] for step in steps]
        for values in zip(*data.values(), strict=True):
            cleaned = [None if value != value else value for value in (*values, *keys)]
            names = (*data, "year", "code", "on")
            rows.append(SimpleNamespace(**dict(zip(names, cleaned, strict=True))))
        data |= {name: column(kind, data[name]) for name, (kind, _) in COLUMNS.items()}
        (root / folder).mkdir(parents=True)
        pq.write_table(
            pa.table(data),
            root / folder / "part.parquet",
            row_group_size=3,
            write_statistics=number != 1 or ["i", "f", "s", "tz"],
            store_decimal_as_integer=True,
        )
    return root, rows


def passing(test, rows):
    """A test that meets a missing value raises TypeError, and its row does not pass."""
    for row in rows:
        try:
            if test(row):
                yield row.row
        except (TypeError, AttributeError):
            pass


def known(*values):
    return all(value is not None for value in values)


CASES = {
    "i > 0": lambda r: r.i > 0,
    "0 >= i": lambda r: r.i <= 0,
    "-1 <= i < 3": lambda r: -1 <= r.i < 3,
    "i != 2": lambda r: known(r.i) and r.i != 2,
    "i <> 2.5": lambda r: known(r.i),
    "i < 2.5 and i >= -0.5": lambda r: r.i in (0, 2),
    "i < 1000 and i > -1e30": lambda r: known(r.i),
    "i < np.inf": lambda r: known(r.i),
    "i * 2 > 200": lambda r: r.i == 127,
    "-i > 100": lambda r: r.i == -128,
    "i % 3 == 2": lambda r: r.i % 3 == 2,
    "6 // i >= 0": lambda r: r.i > 0,
    "i in (2, 3.0, 500)": lambda r: r.i in (2, 3),
    "i not in [2, -1]": lambda r: r.i not in (2, -1, None),
    "i not in ()": lambda r: known(r.i),
    "not i > 0": lambda r: r.i <= 0,
    "i is null": lambda r: r.i is None,
    "i IS NOT NULL AND i = 3": lambda r: r.i == 3,
    "i == None or i > 2": lambda r: r.i is None or r.i > 2,
    "i > 2 or b": lambda r: r.b or r.i > 2,
    "not (i > 2 and b)": lambda r: r.b is False or r.i <= 2,
    "~((i > 2) | b)": lambda r: r.b is False and r.i <= 2,
    "b": lambda r: r.b,
    "b = FALSE": lambda r: r.b is False,
    "b == 1": lambda r: r.b,
    "big == 9007199254740993": lambda r: r.big == 2**53 + 1,
    "big > 9007199254740992.0": lambda r: r.big > 2**53,
    "big % 2 == 1": lambda r: r.big % 2 == 1,
    "big < u": lambda r: r.big < r.u,
    "u % 10 in (3, 5)": lambda r: r.u % 10 in (3, 5),
    "u > -1 and u < 18446744073709551615": lambda r: r.u < 2**64 - 1,
    "f > 0": lambda r: r.f > 0,
    "f == 0": lambda r: r.f == 0,
    "f != 2": lambda r: known(r.f) and r.f != 2,
    "not f <= 0.1": lambda r: r.f > 0.1,
    "f is null": lambda r: r.f is None,
    "notnull(f)": lambda r: known(r.f),
    "isfinite(f)": lambda r: math.isfinite(r.f),
    "not np.log(i) > 1": lambda r: 0 <= r.i < 3,
    "f >= i": lambda r: r.f >= r.i,
    "f32 == 0.1": lambda r: r.f32 == 0.1,
    "f32 >= 0.7": lambda r: r.f32 >= 0.7,
    "f32 > 1e-60": lambda r: r.f32 > 0,
    "f32 > 1e60": lambda r: r.f32 == math.inf,
    "f16 in (0.1, 0.7)": lambda r: r.f16 > 0,
    "d == 0.1": lambda r: r.d == Decimal("0.1"),
    "d > -0.101 and d < 1e40": lambda r: known(r.d),
    "d <= 0.0999": lambda r: r.d < 0,
    "d == wide": lambda r: r.d == r.wide == 2,
    "wide > 0.5": lambda r: r.wide > 0,
    "wide > 1e37": lambda r: r.wide > 10**37,
    "s == 'and'": lambda r: r.s == "and",
    's = "it\'s"': lambda r: r.s == "it's",
    "s > 'b'": lambda r: r.s > "b",
    "s not in ('', 'é')": lambda r: r.s not in ("", "é", None),
    "s > code": lambda r: r.s > r.code,
    "day >= '2024-01-31'": lambda r: r.day >= DAY,
    "day < '2024-01-31 00:00:01'": lambda r: r.day <= DAY,
    "day in ('9999-12-31', '2024-01-30')": lambda r: known(r.day) and r.day != DAY,
    "weekday(day) == 2 and year(day) < 3000": lambda r: r.day == DAY,
    "t == '2024-01-31'": lambda r: r.t == NOON - 12 * HOUR,
    "t >= '2024-01-31T13:00+01:00'": lambda r: r.t >= NOON,
    "t < '2024-01-31 12:00:00.0001'": lambda r: r.t <= NOON,
    "t > day": lambda r: r.t > dt.datetime.combine(r.day, dt.time()),
    "ns > '2024-01-31 12:00'": lambda r: r.ns > NOON_NS,
    "ns == '2024-01-31 12:00:00.000000001'": lambda r: r.ns == NOON_NS + 1,
    "ns < '9999-12-31'": lambda r: known(r.ns),
    "tz == '2024-01-31 12:00'": lambda r: r.tz.hour == 12,
    "tz == '2024-01-31 12:00Z'": lambda r: r.tz.hour == 13,
    "hour(tz) == 0 and day(tz) == 31": lambda r: r.tz.hour == 0,
    "nothing is null and i > 0": lambda r: r.i > 0,
    "nothing == 'a' or i > nothing or i > 0": lambda r: r.i > 0,
    "year >= 2024": lambda r: r.year >= 2024,
    "not year == 2024": lambda r: r.year == 2023,
    "year is null": lambda r: r.year is None,
    "code == '01'": lambda r: r.code == "01",
    "code in ('a/b', '1') and i > 0": lambda r: r.code != "01" and r.i > 0,
    "on > '2024-01-30' or b": lambda r: r.on == DAY or r.b,
}


def sample(root, text):
    return dm.subsample(root, "y ~ 1", family="gaussian", filter=text, keep="row", scheduler="sync")


@pytest.mark.parametrize("text", CASES)
def test_filters_select_the_rows_that_python_does(text, lake):
    root, rows = lake
    expected, found = list(passing(CASES[text], rows)), sample(root, text)
    assert found.to_arrow()["row"].to_pylist() == expected
    assert (found.rows.read, found.rows.filtered_out) == (len(rows), len(rows) - len(expected))


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        (" ", UsageError, "is empty"),
        ("i", DataError, "true or false value is needed"),
        ("i > 1 & f < 2", UsageError, "parentheses"),
        ("b == True & b == False", UsageError, "parentheses"),
        ("s == a", DataError, "no column 'a'"),
        ("s == 1", DataError, "compares text"),
        ("code == 1", DataError, "compares text"),
        ("i == '1'", DataError, "compares text"),
        ("day > 2024-10-10", DataError, "date with a number"),
        ("day > 2024-01-01", UsageError, "quotes around text and dates"),
        ("day > '31/01/2024'", DataError, "not a date"),
        ("tz > '2024-03-31 02:30'", DataError, "not one moment in the zone"),
        ("tz > t", DataError, "Cannot use the filter"),
        ("s == 'it''s'", UsageError, "side by side"),
        ("'i' > 1", UsageError, "uses no column"),
        ("i > 0 # and b", UsageError, "has a '#'"),
        ("i in (1, null)", UsageError, "list of numbers or text"),
        ("abs(big) % 2 == 1", DataError, "exact only when applied directly"),
        (f"f > {10**400}", DataError, "too large"),
        ("scale(f) > 0", UsageError, "not allowed there"),
        ("i > 200", DataError, "No row"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_faults_are_named(text, error, message, lake):
    with pytest.raises(error, match=message):
        sample(lake[0], text)


def planned(root, text):
    job = Job.open(root, SampleOptions(formula="y ~ 1", family="gaussian", filter=text))
    return job.model.filter, job.plan()


@pytest.mark.parametrize(
    "text",
    [
        "i > 2",
        "f < 0",
        "f32 == 0.1",
        "d == 2",
        "s == 'a'",
        "b",
        "not b",
        "day > '2025-01-01'",
        "year % 2 == 0",
        "day(on) == 30",
        "tz < '2024-01-31 11:00'",
    ],
)
def test_row_groups_are_pruned(text, lake):
    assert len(planned(lake[0], text)[1].pruned) >= 5


NUMBERS = ["-1", "0", "0.1", "0.7", "2", "2.5", "127", "9007199254740993", "1e40", "-np.inf"]
TIMES = [f"'2024-01-31{time}'" for time in ("", " 12:00", " 12:00Z", " 12:00:00.000000001")]
TEXTS = ["''", "'a'", "'az'", "'01'", "'é'"]
CONSTANTS = (
    dict.fromkeys(["i", "big", "u", "f", "f32", "f16", "d", "wide", "b", "year"], NUMBERS)
    | dict.fromkeys(["day", "t", "ns", "tz", "on"], TIMES)
    | dict.fromkeys(["s", "code", "nothing"], TEXTS)
)
FORMS = [f"{{0}} {op} {{1}}" for op in ("==", "!=", "<", "<=", ">", ">=")]
FORMS += ["{1} < {0}", "{1} == {0}", "{1} <= {0} < {2}", "{0} in ({1}, {2})", "{0} not in [{1}]"]
FORMS += ["{0} is null", "notnull({0})", "isnan({0})", "{0} in ()", "{0} == {0}", "b"]
FORMS += ["6 // i > 2", "not b == (i > 0)", "np.log(i) is null", "s < code", "hour(tz) == 12"]


def conditions_on(name):
    constant = st.sampled_from(CONSTANTS[name])
    return st.builds(str.format, st.sampled_from(FORMS), st.just(name), constant, constant)


FILTERS = st.recursive(
    st.sampled_from(list(CONSTANTS)).flatmap(conditions_on),
    lambda inner: (
        st.builds("not ({})".format, inner)
        | st.builds("({}) {} ({})".format, inner, st.sampled_from(["and", "or"]), inner)
    ),
    max_leaves=4,
)


@pytest.fixture(scope="module")
def groups(lake):
    """Each row group's rows, by file and position."""
    plan = open_lake(lake[0]).plan(list(CONSTANTS))
    return {
        (batch.file.name, batch.first_row): batch.data
        for split in plan.splits(plan.pieces, 1)
        for batch in split.batches(3)
    }


@settings(max_examples=60, derandomize=True, database=None, deadline=None)
@given(text=FILTERS)
def test_no_row_of_a_pruned_group_passes(text, lake, groups):
    condition, work = planned(lake[0], text)
    for piece in work.pruned:
        assert not len(select_rows(groups[piece.file.name, piece.first_row], "", (), condition))
