"""The share of the scan's time, over all its threads, in which one holds the GIL. It needs py-spy.

Usage: python -m benchmarks.gil [WORKLOAD] [--copies 1] [--rounds 5] [--data DIR]
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

from benchmarks.workloads import WORKLOADS, linked

_RATE = 500
# The pilot's tasks look like the scan's, so they are run under a name that tells them apart.
_CHILD = """
import gc, sys, warnings
from pathlib import Path
import dask_mscle as dm
from benchmarks.workloads import WORKLOADS
from dask_mscle.execution import executors
from dask_mscle.sampling import run

def of_the_scan(*arguments):
    return leaf(*arguments)

def scan(*arguments):
    executors._leaf = of_the_scan
    return plain_scan(*arguments)

gc.set_threshold(1_000_000)
warnings.simplefilter("ignore")
leaf, plain_scan, run.Run._scan = executors._leaf, run.Run._scan, scan
work = WORKLOADS[sys.argv[1]]
sample = dm.subsample(sys.argv[2], work.formula, family=work.family, offset=work.offset)
Path(sys.argv[3]).write_text(str(sample.seconds["scan"]))
"""
_SCAN = ("of_the_scan", "_branch", "_scan ", "select_sample")


def held_share(name: str, lake: Path) -> float:
    with tempfile.TemporaryDirectory() as folder:
        stacks, seconds = Path(folder, "stacks"), Path(folder, "seconds")
        spy = [str(Path(sys.executable).with_name("py-spy")), "record", "--gil", "--nonblocking"]
        spy += ["--format", "raw", "--rate", str(_RATE), "--output", str(stacks), "--"]
        child = [sys.executable, "-c", _CHILD, name, str(lake), str(seconds)]
        # Its exit status is not the child's; a child that failed leaves no file of seconds.
        subprocess.run([*spy, *child], stdout=subprocess.DEVNULL, check=False)
        lines = stacks.read_text(errors="replace").splitlines()
        held = sum(int(line.split()[-1]) for line in lines if any(part in line for part in _SCAN))
        return held / _RATE / float(seconds.read_text()) / len(os.sched_getaffinity(0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workload", nargs="?", choices=list(WORKLOADS), default="flights")
    parser.add_argument("--copies", type=int, default=1, help="of each file, as hard links")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--data", type=Path, default=Path("out/lakes"))
    arguments = parser.parse_args()
    lake = WORKLOADS[arguments.workload].folder(arguments.data.resolve())
    if arguments.copies > 1:
        lake = linked(lake, arguments.data.resolve(), arguments.copies)
    shares = [held_share(arguments.workload, lake) for _ in range(arguments.rounds)]
    print(f"{median(shares):.1%}, from {min(shares):.1%} to {max(shares):.1%}")


if __name__ == "__main__":
    main()
