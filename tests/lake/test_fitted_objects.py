"""Fits of, and predictions for, the frames, queries and streams of other libraries."""

import contextlib

import distributed
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest

import dask_mscle as dm
from dask_mscle.execution import executors
from dask_mscle.lake.objects import datasets
from tests.lake.test_objects import every_form, on_disk, reader, temporary  # noqa: F401
from tests.support import selected, simulate, write_lake

TABLE = simulate("binomial", "logit", 70_000)
MODEL = {"formula": "y ~ x + z + g", "family": "binomial", "n": 3000}


@pytest.fixture(scope="module")
def whole():
    return dm.fit(TABLE, **MODEL | {"n": len(TABLE)})


@pytest.fixture(scope="module")
def predictions(whole):
    return whole.predict(TABLE)


@every_form
@pytest.mark.usefixtures("temporary")
def test_fit_and_predict(form, whole, predictions, tmp_path):
    fit = dm.fit(form(TABLE, tmp_path / "a"), **MODEL | {"n": len(TABLE), "formula": "y ~ ."})
    assert fit.rows.used == len(TABLE)
    pd.testing.assert_series_equal(fit.params, whole.params, atol=1e-6)
    predicted = whole.predict(form(TABLE.drop_columns("y"), tmp_path / "b"))
    pd.testing.assert_series_equal(predicted, predictions)
    assert not list((tmp_path / "temporary").iterdir())


def test_the_sample_does_not_depend_on_the_form_or_the_scheduler(tmp_path, monkeypatch):
    wanted = selected(dm.subsample(TABLE, **MODEL))
    for source in (pl.from_arrow(TABLE), pl.from_arrow(TABLE).lazy(), duckdb.from_arrow(TABLE)):
        assert selected(dm.subsample(source, **MODEL)).equals(wanted)
    elsewhere = {"scheduler": "processes", "threads": 1}
    dataset = on_disk(TABLE, tmp_path)
    with executors.process_pool(1) as pool:
        # One process for both runs, since starting it takes longer than they do.
        monkeypatch.setattr(executors, "process_pool", lambda count: contextlib.nullcontext(pool))
        assert selected(dm.subsample(reader(TABLE, 777), **MODEL, **elsewhere)).equals(wanted)
        here, there = (selected(dm.subsample(dataset, **MODEL, **more)) for more in ({}, elsewhere))
    assert here.equals(there)


def test_on_a_cluster(tmp_path):
    local = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    cluster = distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **local)
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        for source in (TABLE, pl.from_arrow(TABLE).lazy(), on_disk(TABLE, tmp_path)):
            found = dm.subsample(source, **MODEL, scheduler=client)
            assert selected(found).equals(selected(dm.subsample(source, **MODEL)))


@pytest.mark.parametrize("form", [pa.table, pa.RecordBatchReader.from_stream])
def test_nested_text_in_the_layout_of_polars_can_be_kept(form):
    frame = pl.from_arrow(TABLE).with_columns(tags=pl.concat_list("g"), user=pl.struct("g"))
    rows = dm.subsample(form(frame), **MODEL, keep=["tags", "user"]).to_arrow().to_pydict()
    assert rows["tags"] == [[g] for g in rows["g"]]
    assert rows["user"] == [{"g": g} for g in rows["g"]]


def test_a_stream_serves_further_passes(whole):
    fit = dm.fit(reader(TABLE), **MODEL, estimator="refined", passes=3)
    np.testing.assert_allclose(fit.params, whole.params, atol=2e-3)


def test_a_failed_run_leaves_no_file(temporary):  # noqa: F811
    with pytest.raises(dm.DataError, match="undefined") as caught:
        dm.fit(reader(TABLE), "y ~ log(x)", family="binomial")
    assert caught.tb and not list(temporary.iterdir())


def test_a_dataset_is_read_about_once_and_pruned_by_its_keys(tmp_path, monkeypatch):
    for day in (1, 2):
        write_lake(tmp_path / f"day={day}", TABLE, files=2, group_rows=350)
    rows, scan = [], datasets._scan

    def counted(*arguments, **options):
        for table in scan(*arguments, **options):
            rows.append(len(table))
            yield table

    monkeypatch.setattr(datasets, "_scan", counted)
    fit = dm.fit(ds.dataset(tmp_path, partitioning="hive"), **MODEL, filter="day == 2")
    assert (fit.rows.used, fit.rows.filtered_out) == (len(TABLE), len(TABLE))
    assert len(TABLE) < sum(rows) < 1.2 * len(TABLE)


def test_a_column_named_index_is_not_the_index(whole):
    rows = TABLE.slice(0, 3).append_column("index", pa.array([7, 8, 9]))
    assert list(whole.predict(duckdb.from_arrow(rows)).index) == [0, 1, 2]


def test_pandas_bins_are_a_category():
    rows = TABLE.to_pandas().assign(band=lambda frame: pd.cut(frame.x, [-9, 0, 9]))
    fit = dm.fit(rows, "y ~ band", family="binomial")
    assert fit.rows.used == len(rows)
    assert list(fit.params.index) == ["Intercept", "band[T.(0, 9]]"]
    np.testing.assert_allclose(fit.predict(rows), rows.groupby("band").y.transform("mean"), 1e-5)
