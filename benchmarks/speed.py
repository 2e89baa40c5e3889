"""Every speed and memory figure in docs/performance.md. Linux only.

Usage: python -m benchmarks.speed [PART ...] [--rounds 3] [--data DIR] [--out DIR]
Each figure is a ratio of medians over alternating runs. The lakes take 10 GB of disk.
"""

from __future__ import annotations

import argparse
import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from importlib.metadata import distributions
from pathlib import Path
from statistics import median
from timeit import timeit
from unittest import mock

from benchmarks.decode import WAYS
from benchmarks.flights_lakes import MODELS, TERMS
from benchmarks.processes import Timed, on_both_cores, run, run_fit
from benchmarks.workloads import WORKLOADS, Workload, flights, linked

CORES = len(os.sched_getaffinity(0))
DENSE = WORKLOADS["dense"]
SMALL = DENSE.scaled(0.005)
GLM_SOLVERS = [("glum", "irls-ls"), ("glum", "lbfgs")]
GLM_SOLVERS += [("scikit-learn", "lbfgs"), ("scikit-learn", "newton-cholesky")]
SOLVERS = {
    "multinomial": [("scikit-learn", name) for name in ("lbfgs", "newton-cholesky", "newton-cg")],
    "dense": [("glum", "lbfgs")],  # the quickest of GLM_SOLVERS there
    "flights": [("duckdb-glum", "irls-ls")],
    "flights-continuous": [("glum", "irls-ls")],
}
ESTIMATORS = {name: ("--estimator", name) for name in ("mscle", "refined", "exact")}
FLIGHTS = {name: flights(name) for name in MODELS} | {
    "weights": flights(weights="air_time"),
    "splines": flights(terms=TERMS.replace("hour", "bs(hour, df=5)")),
    "groups": flights(groups="distance"),
    "l-optimal": flights(design="l-optimal"),
}
STAGES = ("plan", "pilot", "scan", "fit")
Figure = tuple[str, str]


def stage(runs: list[Timed], *names: str) -> float:
    return median(sum(timed.output["seconds"][name] for name in names) for timed in runs)


def seconds(runs: list[Timed]) -> float:
    return median(timed.seconds for timed in runs)


def megabytes(runs: list[Timed]) -> float:
    return median(timed.megabytes for timed in runs)


def ratio(top: float, bottom: float, unit: str = "s") -> str:
    return f"{top / bottom:.2f} ({top:.4g} {unit} / {bottom:.4g} {unit})"


def compared(label: str, top: list[Timed], bottom: list[Timed]) -> Iterator[Figure]:
    yield f"{label}, scan", ratio(stage(top, "scan"), stage(bottom, "scan"))
    yield f"{label}, all stages", ratio(stage(top, *STAGES), stage(bottom, *STAGES))
    yield f"{label}, whole command", ratio(seconds(top), seconds(bottom))


@dataclass(frozen=True)
class Bench:
    data: Path
    out: Path
    rounds: int

    def alternate(self, **runners: Callable[[], Timed]) -> dict[str, list[Timed]]:
        runs = defaultdict(list)
        for _ in range(self.rounds):
            for name, runner in runners.items():
                runs[name].append(runner())
        return runs

    def ours(self, workload: Workload, *flags: object, cores: int | None = None) -> Timed:
        return run_fit(workload, self.cached(workload), *flags, cores=cores)

    def peer(self, workload: Workload, name: str, solver: str, limit: float = 1800) -> Timed:
        folder = self.cached(workload)
        return run("benchmarks.peers", name, solver, workload.name, folder, limit=limit)

    def cached(self, workload: Workload) -> Path:
        """The lake, read once so that no contender pays for the disk."""
        folder, buffer = workload.folder(self.data), bytearray(1 << 20)
        for path in folder.rglob("*.parquet"):
            with path.open("rb", buffering=0) as stream:
                while stream.readinto(buffer):
                    pass
        return folder

    def against_decode(self, workloads: dict[str, Workload]) -> Iterator[Figure]:
        """The quickest way to decode is found by one run of each."""
        for name, workload in workloads.items():
            decode = partial(run, "benchmarks.decode", self.cached(workload), CORES)
            way = min(range(len(WAYS)), key=lambda way: decode(way, *workload.columns).output)
            runs = self.alternate(
                ours=partial(self.ours, workload, *ESTIMATORS["refined"]),
                decode=partial(decode, way, *workload.columns),
            )
            scan, baseline = stage(runs["ours"], "scan"), median(t.output for t in runs["decode"])
            fit = f"final fit / scan {stage(runs['ours'], 'fit') / scan:.2f}"
            memory = f"{megabytes(runs['ours']):.0f} MB"
            yield f"scan / decode, {name}", f"{ratio(scan, baseline)}; {fit}; {memory}"

    def against_peers(self, workload: Workload) -> Iterator[Figure]:
        """Each solver gets one run, cut off once it is slower than the best."""
        solvers = SOLVERS.get(workload.name, GLM_SOLVERS)
        best, limit = solvers[0], 600.0
        for solver in solvers if len(solvers) > 1 else ():
            if (taken := self.peer(workload, *solver, limit).seconds) < limit:
                best, limit = solver, taken
        ours = {name: partial(self.ours, workload, *flags) for name, flags in ESTIMATORS.items()}
        runs = self.alternate(**ours, peer=partial(self.peer, workload, *best))
        for name in ours:
            label = f"{' '.join(best)} / {name}, {workload.name}, {workload.rows:.0e} rows"
            memory = ratio(megabytes(runs["peer"]), megabytes(runs[name]), "MB")
            yield label, f"{ratio(seconds(runs['peer']), seconds(runs[name]))}; memory {memory}"
        if further := runs["exact"][0].output["passes"] - 1:
            each = ratio(stage(runs["exact"], "passes") / further, stage(runs["mscle"], "scan"))
            yield f"each of {further} further passes / scan, {workload.name}", each

    def warm(self) -> Iterator[Figure]:
        """Small data in a process that has paid for its imports, as in a notebook."""
        import dask_mscle as dm
        from benchmarks.peers import PEERS

        folder = str(self.cached(SMALL))
        fits = {
            f"{name} {solver}": partial(PEERS[name], solver, SMALL.name, folder)
            for name, solver in GLM_SOLVERS
        }
        fits["ours"] = partial(dm.fit, folder, SMALL.formula, family=SMALL.family)
        rounds = [
            {name: timeit(fit, number=1) for name, fit in fits.items()}
            for _ in range(self.rounds + 1)
        ]
        medians = {name: median(times[name] for times in rounds[1:]) for name in fits}
        ours = medians.pop("ours")
        for name, taken in medians.items():
            yield f"{name} / ours, {SMALL.rows:.0e} rows, after imports", ratio(taken, ours)

    def distributed_peers(self) -> Iterator[Figure]:
        runs = self.alternate(
            ours=partial(self.ours, DENSE),
            dask_glm=partial(self.peer, DENSE, "dask-glm", "lbfgs"),
            spark=partial(self.peer, DENSE, "spark", "default"),
        )
        for name in ("dask_glm", "spark"):
            yield f"{name} / ours, dense", ratio(seconds(runs[name]), seconds(runs["ours"]))

    def larger(self) -> Path:
        return linked(self.cached(DENSE), self.data, 5)

    def dense_lakes(self) -> dict[str, Path]:
        return {"dense": self.cached(DENSE), "five times dense": self.larger()}

    def memory(self) -> Iterator[Figure]:
        for workload in (WORKLOADS["flights"], DENSE):
            larger = linked(self.cached(workload), self.data, 10)
            runs = self.alternate(
                more=partial(run_fit, workload, larger), usual=partial(self.ours, workload)
            )
            figure = ratio(*map(megabytes, runs.values()), "MB")
            yield f"peak memory, ten times the rows / {workload.name}", figure

    def cores(self) -> Iterator[Figure]:
        """Beside a plain decode and two separate runs, which show how well the machine scales."""
        for label, folder in self.dense_lakes().items():
            one, two = (partial(run_fit, DENSE, folder, cores=count) for count in (1, 2))
            decode_one, decode_two = (
                partial(run, "benchmarks.decode", folder, count, 0, cores=count) for count in (1, 2)
            )
            pair = partial(on_both_cores, one)
            runs = self.alternate(
                one=one, two=two, pair=pair, decode_one=decode_one, decode_two=decode_two
            )
            yield from compared(f"one core / two, {label}", runs["one"], runs["two"])
            decoding = (median(t.output for t in runs[way]) for way in ("decode_one", "decode_two"))
            yield f"one core / two, {label}, decode", ratio(*decoding)
            in_turn, at_once = 2 * stage(runs["one"], "scan"), stage(runs["pair"], "scan")
            yield f"two one-core runs in turn / at once, {label}, scan", ratio(in_turn, at_once)

    def cluster(self) -> Iterator[Figure]:
        from distributed import LocalCluster

        settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
        # Starting workers leaves their BLAS and malloc settings in this process's environment.
        with mock.patch.dict(os.environ):
            workers = LocalCluster(host="127.0.0.1", **settings)
        with workers:
            for label, folder in self.dense_lakes().items():
                threads = partial(run_fit, DENSE, folder, cores=2)
                cluster = partial(threads, "--scheduler", workers.scheduler_address)
                cluster()  # Workers import the package once.
                runs = self.alternate(cluster=cluster, threads=threads)
                yield from compared(f"two workers / two threads, {label}", *runs.values())

    def latency(self) -> Iterator[Figure]:
        import pyarrow.parquet as pq

        import dask_mscle as dm
        from benchmarks.counting_fs import CountingFileSystem, counting

        workload = DENSE.scaled(0.5)
        folder, times = self.cached(workload), defaultdict(list)
        for _ in range(self.rounds):
            for delay in (0, 0.03):
                with counting(latency=delay) as log:
                    sample = dm.subsample(f"counting://{folder}", "y ~ .", family="binomial")
                times[delay].append(sample.seconds["scan"])
            with counting(latency=0.03):
                start = time.perf_counter()
                pq.read_table(str(folder), filesystem=CountingFileSystem())
                times["arrow"].append(time.perf_counter() - start)
        slow = median(times[0.03])
        yield "scan at 30 ms a request / at 0 ms", ratio(slow, median(times[0]))
        yield "scan / pyarrow's read_table, both at 30 ms", ratio(slow, median(times["arrow"]))
        yield (
            "requests, whole run",
            f"{len(log.reads)} for {len(list(folder.glob('*.parquet')))} files",
        )

    def bytes(self) -> Iterator[Figure]:
        """What a default run fetches, over the model's column chunks and the footers."""
        import dask_mscle as dm
        from benchmarks.counting_fs import counting
        from benchmarks.support import quietly

        for name, workload in WORKLOADS.items():
            folder = workload.folder(self.data)
            model = {"family": workload.family, "offset": workload.offset}
            with counting() as log:
                quietly(dm.fit, f"counting://{folder}", workload.formula, **model)
            needed = sum(_needed(path, workload.columns) for path in folder.rglob("*.parquet"))
            yield f"bytes read / needed, {name}", ratio(log.bytes_read() / 1e6, needed / 1e6, "MB")

    def error(self) -> Iterator[Figure]:
        from benchmarks.error_plot import measure_errors

        workload = WORKLOADS["flights"]
        peer = partial(self.peer, workload, *SOLVERS["flights"][0])
        return measure_errors(partial(self.ours, workload), peer, self.out, self.rounds)


def _needed(path: Path, columns: tuple[str, ...]) -> int:
    import pyarrow.parquet as pq

    footer = pq.read_metadata(path)
    groups = map(footer.row_group, range(footer.num_row_groups))
    chunks = (group.column(index) for group in groups for index in range(group.num_columns))
    wanted = (chunk for chunk in chunks if not columns or chunk.path_in_schema in columns)
    return footer.serialized_size + sum(chunk.total_compressed_size for chunk in wanted)


def main() -> None:
    parts: dict[str, Callable[[Bench], Iterator[Figure]]] = {
        "families": partial(Bench.against_decode, workloads=FLIGHTS),
        "scan": partial(Bench.against_decode, workloads=WORKLOADS),
        **{name: partial(Bench.against_peers, workload=w) for name, w in WORKLOADS.items()},
        "small": partial(Bench.against_peers, workload=SMALL),
        "distributed": Bench.distributed_peers,
        # Those that grow this process follow `memory`: a child's peak starts at its parent's size.
        **{
            name: getattr(Bench, name)
            for name in ("memory", "cores", "cluster", "latency", "bytes", "error", "warm")
        },
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}; default: all")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--data", type=Path, default=Path("out/lakes"))
    parser.add_argument("--out", type=Path, default=Path("out/speed"))
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    bench = Bench(arguments.data.resolve(), arguments.out, arguments.rounds)
    packages = ("pyarrow", "numpy", "dask", "duckdb", "glum", "scikit-learn", "dask-glm", "pyspark")
    installed = {found.name.lower(): found.version for found in distributions()}
    print(
        f"{CORES} cores; "
        + ", ".join(f"{name} {installed[name]}" for name in packages if name in installed)
    )
    for name in sorted(arguments.parts or parts, key=list(parts).index):
        for measure, figure in parts[name](bench):
            print(f"| {measure} | {figure} |", flush=True)


if __name__ == "__main__":
    main()
