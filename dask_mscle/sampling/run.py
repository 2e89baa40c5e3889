"""One run from start to end: plan, pilot, scan, merge and thin."""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from dask_mscle.errors import DataError, Notice, UsageError, listing
from dask_mscle.execution.executors import Executor
from dask_mscle.execution.sizing import batch_rows, task_rows
from dask_mscle.formula.values import Level
from dask_mscle.lake import Piece, Split
from dask_mscle.lake.order import orders_in
from dask_mscle.model.anchor import Anchor
from dask_mscle.model.sums import Tally
from dask_mscle.model.sums.counts import Rows
from dask_mscle.model.sums.plan import SumPlan
from dask_mscle.progress import log, progress, timed
from dask_mscle.sampling.checkpoints import Coverage, Part, SavedPilot, State
from dask_mscle.sampling.gather import release_memory
from dask_mscle.sampling.memory import check_memory
from dask_mscle.sampling.pilot.drift import drift_notice, outgrown_notice
from dask_mscle.sampling.pilot.pool import PilotDamage
from dask_mscle.sampling.pilot.rule import Pilot
from dask_mscle.sampling.piloting import make_pilot
from dask_mscle.sampling.planning import Job
from dask_mscle.sampling.scan.further_pass import sum_up
from dask_mscle.sampling.scan.result import ScanResult, Target
from dask_mscle.sampling.scan.scanner import Scanner
from dask_mscle.sampling.scan.selection import response_classes, select_sample, split_off
from dask_mscle.sampling.total import Total, shortage
from dask_mscle.sampling.work import Work
from dask_mscle.storage.files import DataFile
from dask_mscle.storage.outputs import Location

# A stored part keeps rows up to this many times the current scale, so that deleting files, which
# raises the scale, seldom means reading the others again.
_HEADROOM = 2.0
_MOST_CHECKPOINTS = 64
_TASKS_PER_THREAD = 4
# From so many times n rows on, a scan with no ceiling goes in stages, each this much longer.
_STAGED_SAMPLES, _STAGE_GROWTH = 20, 7


@dataclass(frozen=True)
class Drawn:
    rows: pa.Table
    pilot: Pilot
    sums: SumPlan
    tally: Tally
    classes: tuple[Level, ...]
    skipped: tuple[str, ...]
    notices: tuple[Notice, ...]
    seconds: dict[str, float]


class Run:
    """The reads of one job's lake: the pilot, the scan, and any further passes.

    With a state, the scan reads only what the state lacks, and stores what it finds.

    Parameters
    ----------
    given
        The user's pilot: None, a whole `Pilot`, an `Anchor`, or coefficients.
    dry
        Write nothing to the state.
    """

    def __init__(self, job: Job, executor: Executor, given: Any, *, dry: bool = False) -> None:
        self.job, self.executor, self.given = job, executor, given
        self.seconds: dict[str, float] = {}
        self.skipped: set[str] = set()
        self.state = self._open_state(dry)
        self._full_work: Work | None = None

    def draw(self) -> Drawn:
        job = self.job
        saved = self._saved_pilot() or self._new_pilot()
        least = (0.0, 0.0)
        while True:
            try:
                merged, new = self._scan(saved, least)
            except _Retyped:
                log.info("state: the lake's column types have changed; starting afresh")
                saved = self._new_pilot()
                continue
            if merged.damaged:
                log.warning("scan: reading again without %s", listing(sorted(merged.damaged)))
                self.skipped |= merged.damaged
            elif (needed := shortage(merged, self._target(saved.pilot))) is None:
                break
            else:
                # Files were deleted, or the pilot's rows were far from typical.
                log.info("scan: too few rows were held for n; reading again at a higher rate")
                least = needed
        with timed(self.seconds, "scan"):
            tally, target = merged.tally, self._target(saved.pilot)
            classes = response_classes(job, tally)
            release_memory()
            merged, source = split_off(merged, job.kept_columns)
            rows = select_sample(job, saved.pilot, merged, source, target, classes)
            del merged
            release_memory()
        log.info("scan: kept %s of %s usable rows", f"{len(rows):,}", f"{tally.rows.used:,}")
        if not len(rows):
            raise DataError(f"No row was sampled at n = {job.options.n}. Raise n.")
        notices = [drift_notice(saved.pilot, new), self._skipped_notice()]
        notices.append(job.external.unused_rates_notice(classes))
        sizes = saved.usable_rows, saved.anchor_rows, tally.rows.used, job.options.n
        notices.append(outgrown_notice(saved.pilot, saved.sums, *sizes) if self.state else None)
        found = tuple(notice for notice in notices if notice)
        skipped = tuple(sorted(self.skipped))
        return Drawn(rows, saved.pilot, saved.sums, tally, classes, skipped, found, self.seconds)

    def outstanding(self) -> Work:
        """What a scan would read, given what is stored."""
        if self.state is None or (saved := self._saved_pilot()) is None:
            return self._whole_work()
        coverage = Coverage()
        for _ in self.state.load_parts(self.job.lake.files, set(), coverage, (0.0, 0.0)):
            pass
        try:
            return self._remaining(coverage, saved.schema).less(coverage.has)
        except _Retyped:
            return self._whole_work()

    def sum_again(self, anchor: Anchor, sums: SumPlan, used: int) -> Tally:
        """Read the lake again for its sums at `anchor`. It had `used` usable rows."""
        found = sum_up(self.job, self.executor, self._splits(self._whole_work()), anchor, sums)
        if found.damaged or found.tally.rows.used != used:
            raise DataError(
                f"{self.job.lake.location} had {used:,} usable rows in one pass and "
                f"{found.tally.rows.used:,} in the next. Further passes need a source that does "
                "not change."
            )
        return found.tally

    def _target(self, pilot: Pilot) -> Target:
        share = pilot.uniform_share if pilot.mean_score else 0.0
        return Target(self.job.options.n, share, pilot.fixed_scale is not None)

    def _open_state(self, read_only: bool) -> State | None:
        job, given = self.job, self.given
        if job.options.state is None:
            return None
        if isinstance(given, Pilot | Anchor):
            given = given.to_json()
        elif hasattr(given, "to_dict"):
            given = given.to_dict()
        settings = [
            job.model.to_json(),
            list(job.family.to_json().values()),
            job.options.state_settings(),
            repr(job.external),
            repr(given.tolist() if isinstance(given, np.ndarray) else given),
        ]
        root = Location(job.options.state, job.options.storage_options)
        if job.lake.would_read((root / "_0/part.parquet").url):
            raise UsageError(f"The state {root} would be read as part of the source. Move it.")
        return State(root, settings, read_only)

    def _saved_pilot(self) -> SavedPilot | None:
        saved = self.state.load_pilot() if self.state else None
        if saved is None or saved.lake in (None, self.job.files_fingerprint):
            return saved
        if not saved.pilot.mean_score and saved.pilot.design != "uniform":
            log.info("state: the earlier files gave no useful pilot; starting afresh")
            return None
        return saved

    def _plan(
        self, files: Sequence[DataFile] | None = None, known: pa.Schema | None = None
    ) -> Work:
        with timed(self.seconds, "plan"):
            work = self.job.plan(files, known)
        self.skipped.update(work.plan.skipped)
        rows = sum(piece.rows or 0 for piece in work.pieces)
        count = len(self.job.lake.files if files is None else files)
        log.info("plan: %s files, %s rows to read", f"{count:,}", f"{rows:,}")
        return work

    def _whole_work(self) -> Work:
        self._full_work = self._full_work or self._plan()
        return self._full_work.without(self.skipped)

    def _new_pilot(self) -> SavedPilot:
        work = self._whole_work()
        job = self._learn_orders(work.plan.schema)
        rows = float(sum(piece.rows or 0 for piece in work.pieces))
        row_bytes = sum(piece.bytes for piece in work.pieces) / rows if rows else 0.0
        with timed(self.seconds, "pilot"):
            try:
                saved = make_pilot(job, work, self.executor, self.given)
            except PilotDamage as damage:
                self.skipped.update(damage.args)
                return self._new_pilot()
            release_memory()
            check_memory(job, saved.pilot, work.plan.schema, saved.usable_rows, row_bytes)
        if self.state:
            self.state.save_pilot(saved)
        elif getattr(job.options, "estimator", None) == "exact" and self.given is not None:
            # With a pilot that is close, this pass is then the only one.
            saved = replace(saved, sums=saved.sums.in_full(saved.pilot.anchor))
        return saved

    def _learn_orders(self, schema: pa.Schema) -> Job:
        """Only a plan tells the declared orders. From here on the pilot's model carries them."""
        model = self.job.model.with_orders(orders_in(schema))
        if isinstance(given := self.given, Pilot):
            self.given = replace(given, anchor=given.anchor.of_model(model))
        elif isinstance(given, Anchor):
            self.given = given.of_model(model)
        return replace(self.job, model=model)

    def _scan(self, saved: SavedPilot, least: tuple[float, float]) -> tuple[ScanResult, Tally]:
        """Merge what is stored with a scan of the rest; also tally the data new to the pilot.

        `least` is the lowest `scale` and `even` at which rows must be held.
        """
        job, options, target = self.job, self.job.options, self._target(saved.pilot)
        scanner = Scanner(
            saved.pilot,
            saved.sums,
            job.external,
            target,
            batch_rows(options, len(saved.schema)),
            options.seed,
            job.kept_columns,
            skip_damaged=options.skip_damaged,
            shares_memory=self.executor.shares_memory,
        )
        lake = job.files_fingerprint
        total, coverage = Total(scanner, None if saved.lake == lake else lake), Coverage()
        if self.state:
            with timed(self.seconds, "scan"):
                for part in self.state.load_parts(job.lake.files, self.skipped, coverage, least):
                    total.add(part)
                self.state.compact(total.merged, lake)
        work = self._remaining(coverage, saved.schema)
        file_rows: Counter[str] = Counter()
        for piece in (*work.pieces, *work.pruned):
            file_rows[piece.file.name] += piece.rows or 0
        work = work.less(coverage.has)
        scanner = replace(scanner, batch_rows=batch_rows(options, len(saved.schema), work.pieces))
        if (before := total.merged().tally).rows.read:
            log.info("state: %s rows were scanned before", f"{before.rows.read:,}")
            growth = 1 + sum(piece.rows or 0 for piece in work.pieces) / before.rows.read
            check_memory(job, saved.pilot, saved.schema, before.rows.used * growth, 0.0)

        def headroom() -> tuple[float, float]:
            merged = total.merged()
            even = options.n / merged.tally.rows.used if merged.tally.rows.used else np.inf
            factor = _HEADROOM if self.state else 1 + 1e-6
            return factor * max(merged.scale, least[0]), factor * max(even, least[1])

        def record(part: Part, pieces: Sequence[Piece]) -> None:
            total.add(part)
            if self.state:
                scale, even = headroom()
                thinned = replace(part.result, even=min(even, part.result.even)).thin(scale, target)
                self.state.save_part(replace(part, result=thinned), pieces, file_rows)

        if work.pruned:
            unread = sum((piece.rows or 0) - piece.deleted for piece in work.pruned)
            record(
                Part(ScanResult(Tally(Rows(read=unread, filtered_out=unread))), None), work.pruned
            )
        # Files that are read again get parts of their own. Else a rolling window would mix each
        # new day with the old ones, and read them all again whenever one is deleted.
        again = {name for name, arrival in coverage.released.items() if arrival != lake}
        rounds = (
            (None, self._splits(work.without(file_rows.keys() - again))),
            (lake, self._splits(work.without(again))),
        )
        tasks = sum(len(splits) for _, splits in rounds)
        foreseen = saved.lake == lake and not any(least)
        ceilings = (saved.ceiling, saved.even_ceiling) if foreseen else (np.inf, np.inf)
        with timed(self.seconds, "scan"), progress("scan", tasks, options.progress) as advance:
            for arrival, splits in rounds:
                for group in self._groups(splits, ceilings[0] < np.inf):
                    scale, even = map(min, ceilings, headroom())
                    task = replace(
                        scanner, ceiling=saved.pilot.fixed_scale or scale, even_ceiling=even
                    )
                    result = self.executor.reduce(task, task.merge, group, advance)
                    if result.damaged:
                        return result, total.new
                    record(Part(result, arrival), [p for split in group for p in split.pieces])
            return total.merged(), total.new

    def _groups(self, splits: list[Split], has_ceiling: bool) -> Iterator[list[Split]]:
        """Tasks to run and store together, sized as they come: workers may still be arriving.

        Without a ceiling each task would hold n rows, so a few go first and find one for the rest.
        """
        start, rows = 0, sum(piece.rows or 0 for split in splits for piece in split.pieces)
        while start < len(splits):
            step = len(splits)
            if self.state:
                step = max(_TASKS_PER_THREAD * self.executor.threads, -(-step // _MOST_CHECKPOINTS))
            elif not has_ceiling and rows > _STAGED_SAMPLES * self.job.options.n:
                step = max(self.executor.threads, _STAGE_GROWTH * start)
            yield splits[start : start + step]
            start += step

    def _remaining(self, coverage: Coverage, schema: pa.Schema) -> Work:
        """A plan of, at least, the files that are not wholly covered."""
        if self._full_work is not None:
            return self._whole_work()
        sound = (file for file in self.job.lake.files if file.name not in self.skipped)
        files = [file for file in sound if not coverage.is_complete(file)]
        try:
            work = self._plan(files, schema)
        except DataError:
            # The clash may be with files that have gone. If it is real, a full plan repeats it.
            self._whole_work()
            raise _Retyped from None
        may_narrow = coverage.lost or len(files) == len(self.job.lake.files)
        is_same = work.plan.schema == schema and orders_in(work.plan.schema) == orders_in(schema)
        if not is_same or (may_narrow and self._has_narrowed(files, schema)):
            raise _Retyped
        return work

    def _has_narrowed(self, files: list[DataFile], schema: pa.Schema) -> bool:
        """Whether the types were owed to files that have gone. One file can show they were not."""
        with contextlib.suppress(DataError):
            if files and self.job.plan(files[-1:]).plan.schema == schema:
                return False
        return self.job.plan().plan.schema != schema

    def _splits(self, work: Work) -> list[Split]:
        executor = self.executor
        rows = task_rows(self.job.options, work.pieces, executor.threads, executor.shares_memory)
        return work.plan.splits(work.pieces, rows)

    def _skipped_notice(self) -> Notice | None:
        if not self.skipped:
            return None
        return Notice(
            "damaged_files_skipped",
            f"{len(self.skipped):,} damaged file(s) were left out whole: "
            f"{listing(sorted(self.skipped))}. The results hold for the other files, and are "
            "biased if the lost rows were unlike them. Restore those files and run again.",
        )


class _Retyped(Exception):
    """The stored results hold columns of other types than the lake has now."""
