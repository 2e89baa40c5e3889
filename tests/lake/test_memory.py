import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from dask_mscle.errors import DataError
from dask_mscle.lake import is_nested, open_lake
from tests.lake.support import names, read, scan, table_of, write


@pytest.fixture
def frame():
    columns = {
        "x": [0.5, np.nan, 2.0],
        "n": pd.array([1, None, 3], "Int8"),
        "s": ["a", None, "b"],
        "c": pd.Categorical(["v", "u", None], ["v", "unused", "u"]),
        "code": pd.Categorical([5, 6, 5]),
    }
    return pd.DataFrame(columns, index=[3, 5, 9])


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame,
        pa.Table.from_pandas,
        pa.RecordBatch.from_pandas,
        lambda frame: dd.from_pandas(frame, npartitions=2),
    ],
    ids=["pandas", "table", "batch", "dask"],
)
def test_same_as_parquet(frame, convert, tmp_path):
    frame.to_parquet(tmp_path / "a")
    source = convert(frame)
    assert open_lake(source).in_memory
    assert read(source) == read(tmp_path)
    assert sum(batch.data.num_rows for batch in scan(open_lake(source).plan([]))) == 3
    with pytest.raises(DataError, match="Did you mean 'code'"):
        open_lake(source).plan(["coed"])


def test_only_selected_columns_are_converted():
    frame = pd.DataFrame({0: [1, 2], "mixed": [1, "a"], "lists": [[1], [2]]})
    assert read(frame, ["0"]).to_pydict() == {"0": [1, 2]}
    assert is_nested(open_lake(frame).preview().field("lists").type)
    assert list(open_lake(frame).plan(["0"]).all_columns) == ["0", "mixed"]
    with pytest.raises(DataError, match=r"'mixed'.*astype"):
        read(frame)


@pytest.mark.parametrize("kind", [pa.string(), pa.string_view(), "dictionary"])
def test_a_split_carries_only_its_slice(kind):
    rows = np.arange(4 * 65_536 + 5)
    text = pa.array(rows + 10**15).cast(pa.string())
    text = text.dictionary_encode() if kind == "dictionary" else text.cast(kind)
    table = pa.table({"x": rows, "text": text})
    plan = open_lake(table).plan(["x", "text"])
    assert [piece.rows for piece in plan.pieces] == [65_536] * 4 + [5]
    assert len(pickle.dumps(plan.splits(plan.pieces, 1)[-1])) < 5000
    for batch in scan(plan, 40_000, rows_per_split=100_000):
        assert batch.data["x"][0].as_py() == batch.first_row
        assert batch.data["text"][0].as_py() == str(batch.first_row + 10**15)
    assert table_of(plan, scan(plan, head=2))["x"].to_pylist()[:4] == [0, 1, 65_536, 65_537]


def test_numbers_are_not_copied():
    values = np.arange(100.0)
    plan = open_lake(pa.table({"x": values})).plan(["x"])
    (batch,) = plan.splits(plan.pieces, 1000)[0].batches(1000)
    assert np.shares_memory(batch.data["x"].to_numpy(), values)


def test_dictionary_entries_are_distinct_and_not_null():
    odd = pa.DictionaryArray.from_arrays(pa.array([0, 1, 2], "int8"), ["a", None, "a"])
    (batch,) = scan(open_lake(pa.table({"x": odd})).plan(["x"]))
    assert batch.data["x"].dictionary.to_pylist() == ["a"]
    assert batch.data["x"].indices.to_pylist() == [0, None, 0]


def test_dask_partitions_do_not_depend_on_the_columns(tmp_path):
    for k in range(12):
        write(tmp_path / f"{k:02}.parquet", {name: [k] for name in "abcdefgh"})
    frame = dd.read_parquet(tmp_path)
    assert names(frame) == sorted(f"partition-{k}" for k in range(12))
    plan = open_lake(frame).plan(["a"])
    assert all(b.file.name == f"partition-{b.data['a'][0]}" for b in scan(plan))
    split = plan.splits(plan.pieces, 10**6)[0]
    assert list(split.dependency.compute(scheduler="sync")) == ["a"]
    assert pickle.loads(pickle.dumps(split)).dependency is None


@pytest.mark.parametrize("value", [0.5, "1"])
def test_dask_meta_that_is_wrong(value):
    frame = dd.from_pandas(pd.DataFrame({"x": [1]}), npartitions=1)
    wrong = frame.map_partitions(lambda part: part.assign(x=value), meta=frame._meta)
    with pytest.raises(DataError, match="'x' of partition 0"):
        read(wrong)
