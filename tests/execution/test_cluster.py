"""Jobs on a distributed cluster and an object store, all on loopback."""

import contextlib
import json
import pickle
import socket
import threading

import dask
import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from distributed import Client, LocalCluster

import dask_mscle as dm
from dask_mscle.execution import executors, transport
from dask_mscle.sampling.pilot import pool as pilot_rows
from dask_mscle.sampling.scan.scanner import Scanner
from tests import faults
from tests.daily_lake import (
    JOB,
    MODEL,
    ROWS,
    assert_same,
    command,
    dask_processes,
    draw,
    succeed,
    wait_for,
    write_day,
    write_days,
)
from tests.s3_server import BUCKET, KEY, SECRET, s3_server


class TestProcessesAndS3:
    @pytest.fixture(scope="class")
    @staticmethod
    def storage():
        with s3_server() as options:
            yield options

    @pytest.fixture(scope="class")
    @staticmethod
    def cluster(storage, tmp_path_factory):
        with dask_processes(tmp_path_factory.mktemp("cluster")) as running:
            yield running

    @pytest.fixture
    def s3(self, storage):
        return fsspec.filesystem("s3", **storage)

    @pytest.fixture
    def root(self, s3, lake, job, storage):
        """The lake is uploaded to this URL, and the job reads and writes there."""
        root = f"s3://{BUCKET}/{lake.parent.name}"
        s3.put(str(lake), f"{root}/lake", recursive=True)
        options = f'key = "{KEY}", secret = "${{env:AWS_SECRET_ACCESS_KEY}}"'
        options += f', endpoint_url = "{storage["endpoint_url"]}"'
        text = JOB.replace('"lake"', f'"{root}/lake"\nstorage_options = {{ {options} }}')
        job.write_text(text.replace('"out/', f'"{root}/out/'))
        return root

    def test_the_same_rows_as_the_embedded_run(self, cluster, storage, s3, root, job, lake):
        file, client = cluster
        arguments = ["--scheduler", file, "--task-rows", 500, "--state", f"{root}/state"]
        log = succeed("run", job, *arguments).stderr
        assert_same(dm.load_subsample(f"{root}/out/sample.parquet", storage), draw(lake))
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
        assert all(done.values()) and sum(done.values()) >= 12

        s3.invalidate_cache()
        written = [s3.cat_file(path) for path in s3.find(root) if "/lake/day" not in path]
        assert len(written) > 4 and not [path for path in s3.find(root) if path.endswith(".tmp")]
        for data in (*written, log.encode(), file.with_name("cluster.log").read_bytes()):
            assert SECRET.encode() not in data and KEY.encode() not in data

    def test_predictions(self, cluster, s3, root, job):
        succeed("run", job)
        out = f"{root}/scores[1]"
        arguments = [f"{root}/out/fit.json", f"{root}/lake", "--out", out, "--task-rows", 3_000]
        succeed("predict", *arguments, "--scheduler", cluster[0])
        s3.invalidate_cache()
        names = [path.rpartition("/")[2] for path in s3.find(out)]
        assert names == ["_SUCCESS", "predictions-000000.parquet", "predictions-000001.parquet"]

    def test_state_on_s3_follows_the_files(self, storage, s3, root, lake):
        options = {"state": f"{root}/state", "storage_options": storage}
        first = draw(f"{root}/lake", **options)
        for day, rows in ((6, ROWS), (0, 700)):
            s3.put_file(
                str(write_day(lake, day, rows=rows)), f"{root}/lake/day={100 + day}/data.parquet"
            )
        (lake / "day=101/data.parquet").unlink()
        s3.rm_file(f"{root}/lake/day=101/data.parquet")
        assert_same(draw(f"{root}/lake", **options), draw(lake, pilot=first))

    @pytest.mark.parametrize(
        ("url", "status", "text"),
        [
            ("s3://no-such-bucket/sample.parquet", 1, "Cannot write"),
            ("{root}/lake/sample.parquet", 2, "read as part of it"),
            ("{root}/lake", 2, "is a folder"),
        ],
    )
    def test_bad_outputs_are_refused_before_the_scan(self, root, job, url, status, text):
        result = command("run", job, "--subsample", url.format(root=root))
        assert result.exit_code == status and text in result.stderr
        assert "plan:" not in result.stderr and SECRET not in result.output

    def test_read_errors_and_a_killed_worker(self, cluster, storage, root, job, lake):
        file, client = cluster
        victim, survivor = client.nthreads()
        client.run(faults.fail_each_first_download)
        client.run(faults.die_in_scan, 3, workers=[victim])
        succeed("run", job, "--scheduler", client.scheduler.address, "--task-rows", 500)
        assert_same(dm.load_subsample(f"{root}/out/sample.parquet", storage), draw(lake))
        assert list(client.nthreads()) == [survivor]
        assert client.run(faults.failed_downloads)[survivor] > 0
        assert SECRET not in file.with_name("cluster.log").read_text()


@pytest.fixture
def cluster():
    """In this process, and with no workers yet."""
    addresses = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    settings = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", **addresses}
    with LocalCluster(n_workers=0, threads_per_worker=1, **settings) as running:
        yield running


def scans_by_worker(cluster):
    """How many splits each worker has read."""
    done = (
        {entry[0] for entry in worker.state.log if entry[1:3] == ("ready", "executing")}
        for worker in cluster.workers.values()
    )
    return sorted(sum(key[0].startswith("scan") for key in keys) for keys in done)


def test_a_few_tasks_are_shared_out(tmp_path, cluster):
    write_days(tmp_path, range(4))
    pilot = draw(tmp_path)
    cluster.scale(2)
    cluster.wait_for_workers(2)
    assert_same(draw(tmp_path, pilot=pilot, scheduler=cluster, task_rows=ROWS), pilot)
    assert scans_by_worker(cluster) == [2, 2]


@pytest.mark.parametrize(("nearby", "tasks"), [(1 << 30, 1), (0, 2)])
def test_the_client_reads_only_a_small_pilot_itself(lake, cluster, monkeypatch, nearby, tasks):
    monkeypatch.setattr(pilot_rows, "_NEARBY_BYTES", nearby)
    cluster.scale(1)
    assert_same(draw(lake, scheduler=cluster), draw(lake))
    assert scans_by_worker(cluster) == [tasks]


def test_a_packed_result_is_a_few_plain_arrays():
    table = pa.table({"text": ["a", None, "é"], "nested": [[1], [], None], "x": [0.5, 1, None]})
    table = pa.concat_tables([table.slice(1), table] * 20)
    parts = transport.pack([table, np.arange(4.0), table[:0]])
    assert len(parts) == 4
    rows, numbers, empty = transport.unpack(pickle.loads(pickle.dumps(parts, protocol=4)))
    assert rows.equals(table) and empty.equals(table[:0]) and numbers.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("listens", [False, True], ids=["refuses", "never answers"])
def test_an_unreachable_scheduler(lake, listens):
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if listens:
            port.listen()
        address = f"tcp://127.0.0.1:{port.getsockname()[1]}"
        arguments = ["--scheduler", address, "--timeout", 0.3, "--log-format", "json"]
        result = command("fit", lake, *MODEL, *arguments)
    assert result.exit_code == 1
    last = json.loads(result.stderr.splitlines()[-1])
    assert f"Cannot reach the scheduler at {address}" in last["message"]


def test_a_scheduler_file_that_never_appears(lake, tmp_path):
    with pytest.raises(dm.RunError, match="did not appear"):
        draw(lake, scheduler=tmp_path / "scheduler.json", timeout=0.1)


def test_a_cluster_with_no_workers(lake, cluster):
    with pytest.raises(dm.RunError, match=r"no workers for 0\.3 s"):
        draw(lake, scheduler=cluster.scheduler_address, timeout=0.3)
    wait_for(lambda: not cluster.scheduler.tasks)


def test_an_adaptive_cluster_starts_from_no_workers(lake, cluster):
    cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=1_000)
    assert_same(draw(lake, scheduler=cluster), draw(lake))


@pytest.mark.parametrize(("lost", "text"), [("workers", "no workers"), ("scheduler", "Lost the")])
def test_a_loss_in_mid_scan(lake, cluster, monkeypatch, lost, text):
    cluster.scale(1)
    cluster.wait_for_workers(1)
    release = threading.Event()

    def scan(*arguments):
        if lost == "workers":
            cluster.loop.add_callback(cluster.workers[0].close, executor_wait=False)
        else:
            cluster.loop.add_callback(cluster.scheduler.close)
        release.wait()

    monkeypatch.setattr(Scanner, "__call__", scan)
    try:
        with pytest.raises(dm.RunError, match=text):
            draw(lake, scheduler=cluster, timeout=0.5 if lost == "workers" else 2)
    finally:
        release.set()
        # Closing calls the scheduler, which may be gone.
        with dask.config.set({"distributed.comm.timeouts.connect": "1s"}):
            cluster.close()


def test_errors_of_tasks_keep_their_meaning(lake, cluster):
    cluster.scale(1)

    with Client(cluster):
        with pytest.raises(dm.DataError, match="from 0 up"):
            draw(lake, "x ~ y", family="poisson", scheduler=None)

        def vanished(index):
            raise FileNotFoundError("the frame's own file")

        frame = dd.from_map(vanished, [0], meta=pd.DataFrame({"y": [0], "x": [0.0]})[:0])
        with pytest.raises(FileNotFoundError, match="own file"):
            draw(frame, "y ~ x", scheduler=None)
    assert cluster.workers[0].state.executed_count


def test_a_worker_with_another_release_refuses():
    with pytest.raises(dm.RunError, match="same release"):
        executors._leaf((print, print, "0.0"), None)


def test_the_graph_and_the_result_do_not_grow_with_the_model_or_the_tasks(tmp_path, monkeypatch):
    write_days(tmp_path, range(100), rows=200)
    sizes = []
    compute = executors.Executor._compute

    def measured(self, tasks, root, leaves, advance):
        result = compute(self, tasks, root, leaves, advance)
        sizes.append((len(leaves), len(tasks), len(pickle.dumps(tasks)), len(pickle.dumps(result))))
        return result

    monkeypatch.setattr(executors.Executor, "_compute", measured)
    # The graph is the one for a pool of processes, and is pickled above; none need start.
    monkeypatch.setattr(executors, "process_pool", lambda count: contextlib.nullcontext(dask.get))
    draw(tmp_path, task_rows=100, scheduler="processes", threads=1)
    splits, tasks, graph_bytes, result_bytes = sizes[-1]
    assert splits == 200 and tasks < 1.4 * splits
    assert graph_bytes < 1_000 * splits and result_bytes < 200 * 400
