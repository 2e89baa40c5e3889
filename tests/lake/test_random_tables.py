"""Random typed tables from four writers: under random filters, we read what pandas has."""

import operator
import os
from datetime import date, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import dask_mscle as dm
from tests.support import quietly

duckdb = pytest.importorskip("duckdb")
fastparquet = pytest.importorskip("fastparquet")
pl = pytest.importorskip("polars")

# fastparquet uses what pandas has deprecated.
pytestmark = pytest.mark.filterwarnings("ignore:Series.values")
ROWS = 900
ZONE = "America/New_York"
OPERATORS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
OPERATORS |= {"==": operator.eq, "!=": operator.ne}
WORDS = np.array(["", "Zebra", "a", "a b", "zebra", "é", "中"], object)


def integers(kind):
    def column(steps):
        low, high = np.iinfo(kind.lower()).min, np.iinfo(kind.lower()).max
        return pd.array([low + (high - low) * int(step) // 6 for step in steps], kind)

    return column


def moments(steps):
    return pd.to_datetime(steps * 7, unit="h", origin="1969-12-31").as_unit("us")


# Each makes a column from whole numbers between 0 and 6.
KINDS = {kind: integers(kind) for kind in ("Int8", "Int16", "Int32", "Int64", "UInt8", "UInt32")}
KINDS |= {
    "UInt64": integers("UInt64"),
    "float32": lambda steps: (steps / 4 - 1).astype("float32"),
    "float64": lambda steps: steps / 10 - 0.3,
    "boolean": lambda steps: pd.array(steps > 2, "boolean"),
    "text": lambda steps: WORDS[steps],
    "category": lambda steps: pd.Categorical(WORDS[steps], ["x", "y", *WORDS[::-1]]),
    "coded": lambda steps: pd.Categorical(steps, [3, 6, 0, 5, 1, 4, 2]),
    "naive": moments,
    "zoned": lambda steps: moments(steps).tz_localize(ZONE),
    "date": lambda steps: [date(1969, 12, 29) + timedelta(int(step)) for step in steps],
    "decimal": lambda steps: [Decimal(int(step) - 3).scaleb(-2) for step in steps],
    "duration": lambda steps: pd.to_timedelta(steps * 10, unit="h").as_unit("us"),
}
# What a writer cannot store, or stores as something else.
LOST = {
    "fastparquet": {"date", "decimal"},
    "duckdb": {"zoned", "duration", "coded"},
    "polars": {"coded"},
    "pyarrow": set(),
}


def save(writer, rows, path, random):
    group, codec = int(random.choice([70, 1000])), str(random.choice(["snappy", "zstd", "gzip"]))
    if writer == "pyarrow":
        options = {"use_dictionary": bool(random.integers(2)), "row_group_size": group}
        page = str(random.choice(["1.0", "2.0"]))
        rows.to_parquet(path, index=False, compression=codec, data_page_version=page, **options)
    elif writer == "fastparquet":
        options = {"row_group_offsets": group, "stats": True, "write_index": False}
        fastparquet.write(path, rows, compression=codec, **options)
    elif writer == "polars":
        pl.from_pandas(rows).write_parquet(path, compression=codec, row_group_size=group)
    else:
        duckdb.from_df(rows).to_parquet(path, compression=codec)


def random_table(random, kinds):
    x = random.normal(size=ROWS)
    rows = pd.DataFrame({"row": np.arange(ROWS), "x": x, "y": x + random.normal(size=ROWS)})
    for kind in kinds:
        # In runs, so that statistics rule out row groups and some of them are all null.
        steps = np.repeat(random.integers(0, 7, ROWS // 50), 50)
        missing = np.repeat(random.random(ROWS // 150) < 0.2, 150) | (random.random(ROWS) < 0.01)
        rows[kind] = pd.Series(KINDS[kind](steps)).mask(missing & bool(random.integers(2)))
    return rows


def literal(value):
    if isinstance(value, pd.Timedelta):
        return value.total_seconds()
    if isinstance(value, pd.Timestamp):
        return repr(str(value.tz_localize(None)))
    return repr(str(value)) if isinstance(value, str | date) else value


def random_test(random, rows, kinds):
    """A condition, and its outcome for each row in pandas' three-valued logic."""
    kind = str(random.choice(kinds))
    values = rows[kind].astype(object)
    if random.random() < 0.15:
        return f"isnull({kind})", values.isna().astype("boolean")
    value, sign = (
        values.dropna().sample(random_state=random).iloc[0],
        str(random.choice([*OPERATORS])),
    )
    outcomes = [None if pd.isna(one) else OPERATORS[sign](one, value) for one in values]
    return f"{kind} {sign} {literal(value)}", pd.Series(outcomes, dtype="boolean")


def random_filter(random, rows, kinds):
    (first, a), (second, b) = (random_test(random, rows, kinds) for _ in range(2))
    forms = [(first, a), (f"not ({first})", ~a), (f"{first} and {second}", a & b)]
    text, outcome = [*forms, (f"{first} or {second}", a | b)][random.integers(4)]
    return text, outcome.fillna(False).to_numpy(bool)


@pytest.mark.parametrize("seed", range(int(os.environ.get("MSCLE_TEST_SEEDS", 20))))
def test_rows_and_fit_equal_those_in_memory(tmp_path, seed):
    random = np.random.default_rng(seed)
    writers = [*LOST] if seed % 5 == 4 else [[*LOST][seed % 5]] * 3
    usable = [kind for kind in KINDS if not any(kind in LOST[writer] for writer in writers)]
    kinds = list(map(str, random.choice(usable, 6, replace=False)))
    rows = random_table(random, kinds)
    for number, part in enumerate(np.array_split(np.arange(ROWS), len(writers))):
        save(writers[number], rows.iloc[part], f"{tmp_path}/{number}.parquet", random)
    is_fitted = False
    for _ in range(6):
        condition, passes = random_filter(random, rows, kinds)
        options = {"family": "gaussian", "filter": condition, "keep": "row", "scheduler": "sync"}
        if not passes.any():
            with pytest.raises(dm.DataError, match="filter"):
                dm.subsample(tmp_path, "y ~ x", **options)
        elif passes.sum() > 10:
            sample = quietly(dm.subsample, tmp_path, "y ~ x", **options)
            wanted = rows.loc[passes, ["row", "x", "y"]].to_dict("list")
            assert sample.to_arrow().select(list(wanted)).to_pydict() == wanted, condition
            if not is_fitted:
                right = np.polyfit(wanted["x"], wanted["y"], 1)[::-1]
                assert quietly(sample.fit).params.to_numpy() == pytest.approx(right, abs=1e-5)
                is_fitted = True
