"""The stage before the scan: read and fit the pilot, move its anchor, and plan the scan's sums."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dask_mscle.execution.executors import Executor
from dask_mscle.model.anchor import Anchor
from dask_mscle.model.sums import Tally
from dask_mscle.model.sums.plan import SumPlan
from dask_mscle.progress import log
from dask_mscle.sampling.checkpoints import SavedPilot
from dask_mscle.sampling.gather import release_memory
from dask_mscle.sampling.pilot.fit import fit_pilot, pool_size
from dask_mscle.sampling.pilot.pool import PilotDamage
from dask_mscle.sampling.pilot.read import read_pool
from dask_mscle.sampling.pilot.rule import Pilot
from dask_mscle.sampling.pilot.thin import CLUMP
from dask_mscle.sampling.planning import Job
from dask_mscle.sampling.scan.further_pass import sum_up
from dask_mscle.sampling.work import Work

# These go by the rows alone, so that the anchor does not depend on the scheduler.
_SPARE_TASKS, _SPARE_TASK_ROWS = 8, (300_000, 8_000_000)


def make_pilot(job: Job, work: Work, executor: Executor, given: Any) -> SavedPilot:
    """`given` is None, a whole `Pilot`, an `Anchor`, or coefficients."""
    schema, n = work.plan.schema, job.options.n
    rows = float(sum(piece.rows or 0 for piece in work.pieces))
    if isinstance(given, Pilot):
        sums, scale = SumPlan.of(given.anchor, rows, given.rows, n), given.fixed_scale or np.inf
        return SavedPilot(given, sums, schema, None, scale, np.inf, rows, given.rows)
    pool = read_pool(job, work, executor, pool_size(job))
    release_memory()

    def sum_spare(anchor: Anchor, sums: SumPlan) -> Tally:
        assert pool.spare is not None
        pieces = sorted(pool.spare.pieces, key=lambda piece: (piece.file.name, piece.first_row))
        each = np.clip(pool.spare.rows / _SPARE_TASKS, *_SPARE_TASK_ROWS)
        tasks = math.ceil(pool.spare.rows / each)
        splits = work.plan.splits(pieces, sum(p.rows or 0 for p in pieces) // tasks + 1)
        found = sum_up(job, executor, splits, anchor, sums, pool.spare.head)
        if found.damaged:
            raise PilotDamage(*found.damaged)
        return found.tally

    found = fit_pilot(job, pool, given, None if pool.spare is None else sum_spare)
    log.info("pilot: fitted on %s rows", f"{found.anchor_rows:,}")
    pilot, sizes = found.pilot, (found.usable_rows, found.anchor_rows)
    ceilings = found.ceiling, found.even_ceiling
    if not rows:  # The lengths of a Dask DataFrame's partitions are not known, so neither is N.
        ceilings = pilot.fixed_scale or np.inf, np.inf
    worth = found.anchor_rows / (CLUMP if pool.is_clumped else 1)
    sums = SumPlan.of(pilot.anchor, found.usable_rows, worth, n, found.large_clusters)
    return SavedPilot(pilot, sums, schema, job.files_fingerprint, *ceilings, *sizes)
