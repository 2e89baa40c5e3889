"""Which rows are kept, and how many."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from distributed import Client, LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st

import dask_mscle as dm
from benchmarks.counting_fs import counting
from dask_mscle.sampling.pilot import fit as pilot_fit
from dask_mscle.sampling.randomness import row_uniforms
from dask_mscle.sampling.scan import scanner
from dask_mscle.sampling.scan.scanner import Scanner
from tests.support import FORMULA, every_model, selected, simulate, write_lake

OPTIONS = {"formula": "y ~ x + z + g", "family": "poisson", "n": 2000, "seed": 4}


@pytest.fixture(scope="module")
def lake(tmp_path_factory):
    table = simulate("poisson", "log", 60_000)
    return write_lake(tmp_path_factory.mktemp("lake"), table, group_rows=4000)


@pytest.fixture(scope="module")
def reference(lake):
    return dm.subsample(lake, **OPTIONS, scheduler="sync")


def assert_same(sample, reference):
    pd.testing.assert_frame_equal(sample.to_pandas(), reference.to_pandas(), rtol=1e-10)
    assert selected(sample).equals(selected(reference))
    np.testing.assert_allclose(sample.fit("refined").params, reference.fit("refined").params)


@settings(derandomize=True, deadline=None, database=None, max_examples=10)
@given(st.sampled_from(["sync", "threads"]), st.integers(1, 70_000), st.integers(300, 20_000))
def test_task_and_batch_size_change_nothing(lake, reference, scheduler, task_rows, batch_rows):
    sizes = {"task_rows": task_rows, "batch_rows": batch_rows}
    assert_same(dm.subsample(lake, **OPTIONS, scheduler=scheduler, **sizes), reference)


def test_a_long_batch_without_a_foreseen_scale_is_taken_in_parts(lake, reference, monkeypatch):
    monkeypatch.setattr(scanner, "_MOST_SCORED_ROWS", 1500)
    taken, sift = [], Scanner._sift

    def watched(self, batch, task):
        taken.append((len(batch.data), task.scale))
        sift(self, batch, task)

    monkeypatch.setattr(Scanner, "_sift", watched)
    options = {**OPTIONS, "pilot": reference, "scheduler": "sync", "task_rows": 10**6}
    assert_same(dm.subsample(lake, **options), reference)
    assert {rows for rows, scale in taken if scale == np.inf} == {1500}
    assert max(taken)[0] > 3000


def test_the_first_tasks_find_a_ceiling_for_the_others(lake, reference, monkeypatch):
    ceilings, scan = [], Scanner.__call__

    def watched(self, split, partition):
        ceilings.append(self.ceiling)
        return scan(self, split, partition)

    monkeypatch.setattr(Scanner, "__call__", watched)
    options = {**OPTIONS, "pilot": reference, "scheduler": "sync", "task_rows": 1}
    with counting() as log:
        found = dm.subsample(f"counting://{lake}", **options)
    assert_same(found, reference)
    assert len(ceilings) > 4 and ceilings.count(np.inf) == 1
    assert log.bytes_read() < 1.1 * sum(path.stat().st_size for path in lake.rglob("*.parquet"))


def test_a_cluster_selects_the_same_rows(lake, reference):
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster) as client:
        assert_same(dm.subsample(lake, **OPTIONS, task_rows=5000, batch_rows=777), reference)
        assert any(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
        assert_same(dm.subsample(lake, **OPTIONS, scheduler=cluster.scheduler_address), reference)
        lazy = dd.from_pandas(simulate("poisson", "log", 9000).to_pandas(), npartitions=5)
        assert_same(dm.subsample(lazy, **OPTIONS), dm.subsample(lazy, **OPTIONS, scheduler="sync"))


def test_processes_select_the_same_rows(lake, reference):
    assert_same(dm.subsample(lake, **OPTIONS, scheduler="processes", task_rows=9000), reference)


def test_another_seed_selects_other_rows(lake, reference):
    other = dm.subsample(lake, **{**OPTIONS, "seed": 5})
    assert len(selected(other).merge(selected(reference))) < 500


def test_row_numbers_are_the_same_in_every_release():
    numbers = row_uniforms(0, "scan", "month=1/a.parquet", 10**12, 2)
    np.testing.assert_array_equal(numbers, [0.9566391489652457, 0.2946681193689208])


@every_model
@pytest.mark.parametrize("n", [300, 8000, 18_000])
def test_the_size_is_near_n_and_the_weights_sum_to_the_lake(family, link, n):
    sample = dm.subsample(simulate(family, link, 20_000), FORMULA, family=family, link=link, n=n)
    weights = sample.to_pandas()["mscle_weight"]
    assert abs(len(sample) - n) < 4 * np.sqrt(n)
    assert abs(weights.sum() - 20_000) < 4 * np.sqrt((weights * (weights - 1)).sum())


def test_the_size_holds_when_a_filter_removes_most_rows(lake):
    sample = dm.subsample(lake, **OPTIONS, filter="x > 1.5")
    assert sample.rows.filtered_out > 55_000
    assert abs(len(sample) - 2000) < 4 * np.sqrt(2000)


def test_the_size_holds_when_the_pilot_misjudges_the_scale(lake, reference, monkeypatch):
    monkeypatch.setattr(pilot_fit, "_GENEROSITY", 0.05)
    assert_same(dm.subsample(lake, **OPTIONS), reference)


@pytest.mark.parametrize(
    ("quiet", "options", "spare"), [(1, {}, 1.3), (0.5, {}, 2), (1, {"filter": "x < 9"}, 2)]
)
def test_fewer_spare_rows_are_held_in_an_even_lake(tmp_path, monkeypatch, quiet, options, spare):
    random = np.random.default_rng(0)
    for index in range(4):
        x, noise = random.normal(size=(2, 10_000))
        y = x + noise * (quiet if index == 0 else 1)
        pq.write_table(pa.table({"x": x, "y": y}), tmp_path / f"{index}.parquet")
    ceilings, scan = [], Scanner.__call__

    def watched(self, *arguments):
        ceilings.append(self.ceiling)
        return scan(self, *arguments)

    monkeypatch.setattr(Scanner, "__call__", watched)
    dm.subsample(tmp_path, "y ~ x", family="gaussian", n=2000, **options)
    assert ceilings == [pytest.approx((spare * 2000 + 100) / 40_000, rel=0.03)]


def test_every_row_is_kept_once_n_reaches_the_lake(lake):
    rows = dm.subsample(lake, **{**OPTIONS, "n": 60_000}).to_pandas()
    assert len(rows) == 60_000
    assert (rows["mscle_probability"] == 1).all()


def test_tables_and_frames_are_sources():
    table = simulate("poisson", "log", 30_000)
    from_table = dm.subsample(table, **OPTIONS)
    assert_same(dm.subsample(table.to_pandas(), **OPTIONS), from_table)
    lazy = dd.from_pandas(table.to_pandas(), npartitions=7)
    assert abs(len(dm.subsample(lazy, **OPTIONS)) - 2000) < 4 * np.sqrt(2000)
    whole = [dm.fit(source, **{**OPTIONS, "n": 30_000}).params for source in (lazy, table)]
    np.testing.assert_allclose(*whole, atol=1e-7)


def test_the_scan_reads_each_needed_chunk_once_and_no_other(lake):
    """With a subsample as the pilot nothing is read for one, so all reads are the scan's."""
    options = {**OPTIONS, "formula": "y ~ x + g"}
    pilot = dm.subsample(lake, **options)
    with counting() as log:
        dm.subsample(f"counting://{lake}", **options, pilot=pilot, task_rows=7000)
    reads = {"y": set(), "x": set(), "z": set(), "g": set()}
    for path in lake.iterdir():
        footer = pq.read_metadata(path)
        for group, column in np.ndindex(footer.num_row_groups, footer.num_columns):
            chunk = footer.row_group(group).column(column)
            start = chunk.dictionary_page_offset or chunk.data_page_offset
            times = log.times_read(str(path), start, start + chunk.total_compressed_size)
            reads[chunk.path_in_schema].update(times)
    assert reads == {"y": {1}, "x": {1}, "z": {0}, "g": {1}}


def test_an_error_names_its_file_among_many_small_ones(tmp_path):
    frame = simulate("poisson", "log", 3000).to_pandas()
    pilot = dm.subsample(frame, **OPTIONS)
    frame.loc[1750, "x"] = np.inf
    write_lake(tmp_path, pa.Table.from_pandas(frame), files=30)
    with pytest.raises(dm.DataError, match=r"part-17\.parquet"):
        dm.subsample(tmp_path, **OPTIONS, pilot=pilot)
