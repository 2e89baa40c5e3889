"""Full-size checks of unattended runs. Each prints its figures as JSON, or fails.

python -m benchmarks.operations kills | increments | years | splits [--splits N] [--state]
"""

from __future__ import annotations

import argparse
import json
import logging
import os
import random
import shutil
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import psutil
import pyarrow.parquet as pq

import dask_mscle as dm
from benchmarks import daily_lake
from benchmarks.counting_fs import counting
from benchmarks.support import quietly
from dask_mscle.execution.executors import ClusterExecutor

N = 100_000


def kills(folder: Path) -> dict[str, Any]:
    """SIGKILL at 20 moments, uniform from the job's first log line to its end."""
    daily_lake.write_days(folder / "lake", range(40), rows=25_000)
    job, log, out = folder / "job.toml", folder / "log", folder / "out"
    job.write_text(daily_lake.JOB)
    run = ["run", job, "--n", 10_000, "--state", folder / "state", "--task-rows", 25_000]

    def start() -> Any:
        shutil.rmtree(folder / "state", ignore_errors=True)
        log.write_text("")
        process = daily_lake.start(*run, log=log)
        daily_lake.wait_for(lambda: "plan:" in log.read_text())
        return process

    process, began = start(), time.perf_counter()
    assert daily_lake.finish(process) == 0
    seconds = time.perf_counter() - began
    expected = dm.load_subsample(out / "sample.parquet")

    moments, stages = random.Random(0), Counter[str]()
    while stages.total() < 20:
        process = start()
        time.sleep(moments.uniform(0, seconds))
        process.kill()
        if daily_lake.finish(process) == 0:
            continue
        daily_lake.assert_same(dm.load_subsample(out / "sample.parquet"), expected)
        dm.load_fit(out / "fit.json")
        assert (out / "report.html").read_text().endswith("</html>\n")
        stages[f"{len(list(folder.glob('state/*/part-*'))):02d} parts stored"] += 1
        shutil.rmtree(out)
        daily_lake.succeed(*run)
        daily_lake.assert_same(dm.load_subsample(out / "sample.parquet"), expected)
    return {"rows": expected.rows.read, "kills": dict(sorted(stages.items())), "same_result": True}


def increments(folder: Path) -> dict[str, Any]:
    """Thirty days of 500,000 rows."""
    lake, state = folder / "lake", folder / "state"
    first, sizes, shares = None, [], []
    for day in range(30):
        added = daily_lake.write_day(lake, day, rows=500_000)
        with counting() as log:
            sample = daily_lake.draw(f"counting://{lake}", n=N, state=state, scheduler="threads")
        assert {read.path for read in log.reads} == {str(added)}
        first = first or sample
        sizes.append(len(sample))
        shares.append(log.bytes_read() / added.stat().st_size)
    # One run plans its second-order sums for the larger lake, so only the rows can be compared.
    whole = daily_lake.draw(lake, n=N, pilot=first, scheduler="threads")
    ours, theirs = (found.to_arrow() for found in (sample, whole))
    assert sample.rows == whole.rows
    assert all(ours[name].equals(theirs[name]) for name in ("mscle_file", "mscle_row"))
    np.testing.assert_allclose(ours["mscle_probability"], theirs["mscle_probability"], rtol=1e-9)
    return {
        "rows": sample.rows.read,
        "subsample_sizes": [min(sizes), max(sizes)],
        "most_bytes_read_per_byte_added_after_day_1": round(max(shares[1:]), 2),
        "state_mb": _megabytes(sum(path.stat().st_size for path in state.glob("*/*"))),
        "subsample_mb": _megabytes(sample.to_arrow().nbytes),
        "same_rows": True,
    }


def years(folder: Path) -> dict[str, Any]:
    """A thousand days of 5,000 rows and 100 coefficients. Each time is a mean over ten runs."""
    lake, times, levels = folder / "lake", [], [f"shop {k}" for k in range(99)]
    for day in range(1005):
        daily_lake.write_day(lake, day, rows=5_000, levels=levels)
        start = time.perf_counter()
        sample = daily_lake.draw(lake, n=20_000, state=folder / "state")
        if min(abs(day - 10), abs(day - 1000)) <= 5:
            quietly(sample.fit, "refined")
        times.append(time.perf_counter() - start)
    early, late = (sum(times[day - 5 : day + 5]) / 10 for day in (10, 1000))
    return {"seconds_at_10": early, "seconds_at_1000": late, "ratio": late / early}


def splits(folder: Path, count: int, state: bool) -> dict[str, Any]:
    """Ten million rows in `count` files, one task each, on a scheduler and two workers."""
    from distributed.comm import tcp

    rows, totals = 10_000_000 // count, Counter[str]()
    lake, table = folder / "lake", daily_lake.day_table(0, 10_000_000).select(["y", "x"])
    lake.mkdir()
    for index in range(count):
        pq.write_table(table.slice(index * rows, rows), lake / f"part-{index:05d}.parquet")
    encode, decode, compute = tcp.to_frames, tcp.from_frames, ClusterExecutor._compute

    async def sending(*arguments: Any, **keywords: Any) -> Any:
        frames = await encode(*arguments, **keywords)
        totals["sent"] += sum(memoryview(frame).nbytes for frame in frames)
        return frames

    async def receiving(frames: Any, *arguments: Any, **keywords: Any) -> Any:
        totals["received"] += sum(memoryview(frame).nbytes for frame in frames)
        return await decode(frames, *arguments, **keywords)

    def computing(executor: Any, graph: Any, *arguments: Any) -> Any:
        result = compute(executor, graph, *arguments)
        totals["tasks"] += len(graph)
        return result

    with daily_lake.dask_processes(folder) as (_, client):
        # A first small run has the scheduler import what the tasks refer to.
        daily_lake.draw(lake / "part-0000?.parquet", "y ~ x", task_rows=rows, scheduler=client)
        scheduler = psutil.Process(client.run_on_scheduler(os.getpid))
        idle = scheduler.memory_info().rss
        options = {"n": N, "task_rows": rows, "state": folder / "state" if state else None}
        with (
            mock.patch.multiple(tcp, to_frames=sending, from_frames=receiving),
            mock.patch.object(ClusterExecutor, "_compute", computing),
        ):
            sample = daily_lake.draw(lake, "y ~ x", scheduler=client, **options)
        status = Path(f"/proc/{scheduler.pid}/status").read_text()
    return {
        "splits": count,
        "tasks": totals["tasks"],
        "sent_by_client_mb": _megabytes(totals["sent"]),
        "received_by_client_mb": _megabytes(totals["received"]),
        "scheduler_idle_mb": _megabytes(idle),
        "scheduler_peak_mb": _megabytes(1024 * int(status.split("VmHWM:")[1].split()[0])),
        "subsample_rows": len(sample),
        "subsample_mb": _megabytes(sample.to_arrow().nbytes),
    }


def _megabytes(size: int) -> float:
    return round(size / 1e6, 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=["kills", "increments", "years", "splits"])
    parser.add_argument("--splits", type=int, default=10_000)
    parser.add_argument("--state", action="store_true")
    given = parser.parse_args()
    if given.check == "splits":  # It takes minutes.
        logging.basicConfig(format="%(asctime)s %(message)s")
        logging.getLogger("dask_mscle").setLevel(logging.INFO)
    with tempfile.TemporaryDirectory() as scratch:
        if given.check == "splits":
            figures = splits(Path(scratch), given.splits, given.state)
        else:
            figures = {f.__name__: f for f in (kills, increments, years)}[given.check](
                Path(scratch)
            )
    print(json.dumps(figures, indent=1))
