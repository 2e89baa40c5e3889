"""A pass that only sums: to move the anchor before the scan, or to come closer after it."""

from __future__ import annotations

from collections.abc import Sequence

from dask_mscle.execution.executors import Executor
from dask_mscle.execution.sizing import batch_rows
from dask_mscle.lake import Split
from dask_mscle.model.anchor import Anchor
from dask_mscle.model.sums.plan import SumPlan
from dask_mscle.progress import progress
from dask_mscle.sampling.external import External
from dask_mscle.sampling.pilot.rule import Pilot
from dask_mscle.sampling.planning import Job
from dask_mscle.sampling.scan.result import ScanResult, Target
from dask_mscle.sampling.scan.scanner import Scanner


def sum_up(
    job: Job,
    executor: Executor,
    splits: Sequence[Split],
    anchor: Anchor,
    sums: SumPlan,
    head: int | None = None,
) -> ScanResult:
    """The scan, at a scale that keeps no row."""
    options = job.options
    scanner = Scanner(
        Pilot.uniform(anchor),
        sums,
        External(classes=job.external.classes, rates=job.external.rates),
        Target(1, 0.0, fixed=True),
        batch_rows(options, len(splits[0].schema), (p for split in splits for p in split.pieces)),
        options.seed,
        ceiling=0.0,
        skip_damaged=options.skip_damaged,
        head=head,
    )
    with progress("pass", len(splits), options.progress) as advance:
        return executor.reduce(scanner, scanner.merge, splits, advance)
