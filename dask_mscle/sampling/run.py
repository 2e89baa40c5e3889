"""One run from start to end: plan, pilot, scan, merge and thin."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ..errors import DataError, Notice, listing
from ..formula.values import Level
from ..lake import DataFile, Split
from ..outputs import Location
from ..progress import log, progress, timed
from ..stats.arrays import Array
from ..stats.families import ClassFamily
from .anchor import Anchor
from .drift import drift_notice
from .graph import Executor
from .limits import check_memory
from .pilot import Pilot
from .pilot_fit import fit_pilot, pool_size
from .pilot_rows import PilotDamage, no_rows, read_pool
from .planning import Job, Work, batch_rows, task_rows
from .response import listed_classes, model_order
from .result import ScanResult, Tally
from .scan import Scanner, ScoreSum
from .settle import settle
from .state import Coverage, Part, SavedPilot, State

# A stored part keeps rows up to this many times the current scale, so that deleting files, which
# raises the scale, seldom means reading the others again.
_HEADROOM = 2.0
_MOST_CHECKPOINTS = 64
_TASKS_PER_THREAD = 4
# Options that change which rows are kept, or what is known of them, beyond the parsed model.
_STATE_OPTIONS = {"baseline", "event", "classes", "n", "seed", "design", "uniform_share", "gamma"}
_STATE_OPTIONS |= {"pilot_size", "keep"}


@dataclass(frozen=True)
class Drawn:
    rows: pa.Table
    pilot: Pilot
    tally: Tally
    classes: tuple[Level, ...]
    skipped: tuple[str, ...]
    notices: tuple[Notice, ...]
    seconds: dict[str, float]


class Run:
    """`given` is the user's pilot: None, a whole `Pilot`, an `Anchor`, or coefficients."""

    def __init__(self, job: Job, executor: Executor, given: Any) -> None:
        self.job, self.executor, self.given = job, executor, given
        self.seconds: dict[str, float] = {}
        self.skipped: set[str] = set()
        self.state = self._open_state()
        self._full_work: Work | None = None

    def draw(self) -> Drawn:
        job = self.job
        saved = self.state.load_pilot() if self.state else None
        saved = saved or self._new_pilot()
        least_scale = 0.0
        while True:
            try:
                merged, new = self._scan(saved, least_scale)
            except _Retyped:
                log.info("state: the lake's column types have changed; starting afresh")
                saved = self._new_pilot()
                continue
            if merged.tally.damaged:
                log.warning("scan: reading again without %s", listing(sorted(merged.tally.damaged)))
                self.skipped |= merged.tally.damaged
            elif (
                saved.pilot.fixed_scale
                or merged.scale == np.inf
                or merged.expected_size() > job.options.n * (1 - 1e-9)
            ):
                break
            else:
                # Files were deleted, or the pilot's rows were far from typical.
                log.info("scan: too few rows were held for n; reading again at a higher rate")
                least_scale = merged.scale * job.options.n / merged.expected_size() * 1.05
        with timed(self.seconds, "scan"):
            classes = self._check_response(merged.tally)
            rows = settle(job, saved.pilot, merged, classes)
        log.info("scan: kept %s of %s usable rows", f"{len(rows):,}", f"{merged.tally.used:,}")
        if not len(rows):
            raise DataError(f"No row was sampled at n = {job.options.n}. Raise n.")
        notices = [drift_notice(saved.pilot, new), self._skipped_notice()]
        found = tuple(notice for notice in notices if notice)
        skipped = tuple(sorted(self.skipped))
        return Drawn(rows, saved.pilot, merged.tally, classes, skipped, found, self.seconds)

    def total_score(self, anchor: Anchor, used: int) -> Array:
        """Read the lake again for its score at `anchor`."""
        work = self._whole_work()
        splits = self._splits(work)
        task = ScoreSum(anchor, self.job.external, self._batch_rows(work))
        with progress("pass", len(splits), self.job.options.progress) as advance:
            tally = self.executor.reduce(task, task.merge, splits, advance)
        if tally.used != used:
            raise DataError(
                f"{self.job.lake.location} had {used:,} usable rows in one pass and "
                f"{tally.used:,} in the next. Further passes need a source that does not change."
            )
        return np.asarray(tally.score)

    def _open_state(self) -> State | None:
        job, given = self.job, self.given
        if job.options.state is None:
            return None
        if isinstance(given, Pilot | Anchor):
            given = given.to_json()
        elif hasattr(given, "to_dict"):
            given = given.to_dict()
        settings = [
            job.model.to_json(),
            [job.family.name, job.family.link],
            job.options.model_dump(include=_STATE_OPTIONS),
            repr(job.external),
            repr(given.tolist() if isinstance(given, np.ndarray) else given),
        ]
        return State(Location(job.options.state, job.options.storage_options), settings)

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
        job, work = self.job, self._whole_work()
        rows = float(sum(piece.rows or 0 for piece in work.pieces))
        row_bytes = sum(piece.bytes for piece in work.pieces) / rows if rows else 0.0
        with timed(self.seconds, "pilot"):
            if isinstance(self.given, Pilot):
                pilot, ceiling = self.given, self.given.fixed_scale or np.inf
            else:
                try:
                    pool = read_pool(job, work, self.executor, pool_size(job))
                except PilotDamage as damage:
                    self.skipped.update(damage.args)
                    return self._new_pilot()
                fitted = fit_pilot(job, pool, self.given)
                # The lengths of a Dask DataFrame's partitions are not known, so neither is N.
                pilot, ceiling = fitted.pilot, fitted.ceiling if rows else np.inf
                ceiling, rows = pilot.fixed_scale or ceiling, fitted.usable_rows
                log.info("pilot: fitted on %s rows", f"{pilot.rows:,}")
            check_memory(job, pilot, work.plan.schema, rows, row_bytes)
        saved = SavedPilot(pilot, work.plan.schema, job.files_fingerprint, float(ceiling))
        if self.state:
            self.state.save_pilot(saved)
        return saved

    def _scan(self, saved: SavedPilot, least_scale: float) -> tuple[ScanResult, Tally]:
        """Merge what is stored with a scan of the rest; also tally the data new to the pilot."""
        job, options = self.job, self.job.options
        scanner = Scanner(
            saved.pilot,
            job.external,
            job.kept_columns,
            options.n,
            options.seed,
            batch_rows(options, len(saved.schema)),
            options.skip_damaged,
            np.inf,
        )
        merged = ScanResult(Tally(), scale=saved.pilot.fixed_scale or np.inf)
        new, coverage = Tally(), Coverage()
        files = [file for file in job.lake.files if file.name not in self.skipped]

        def absorb(part: Part) -> None:
            nonlocal merged
            # A result that dropped no row is complete at any scale.
            whole = part.result if part.result.rest else replace(part.result, scale=np.inf)
            merged = scanner.merge([merged, whole])
            if part.lake == job.files_fingerprint != saved.lake:
                new.add(part.result.tally)

        with timed(self.seconds, "scan"):
            for part in self.state.load_parts(files, coverage, least_scale) if self.state else ():
                absorb(part)
        work = self._remaining([f for f in files if not coverage.is_complete(f)], saved.schema)
        file_rows: Counter[str] = Counter()
        for piece in (*work.pieces, *work.pruned):
            file_rows[piece.file.name] += piece.rows or 0
        pruned = [piece for piece in work.pruned if not coverage.has(piece)]
        splits = self._splits(
            replace(work, pieces=tuple(p for p in work.pieces if not coverage.has(p)))
        )
        if merged.tally.read:
            log.info("state: %s rows were scanned before", f"{merged.tally.read:,}")

        step = max(len(splits), 1)
        if self.state:
            step = max(_TASKS_PER_THREAD * self.executor.threads, -(-step // _MOST_CHECKPOINTS))
        ceiling = (
            saved.ceiling if saved.lake == job.files_fingerprint and not least_scale else np.inf
        )
        with (
            timed(self.seconds, "scan"),
            progress("scan", len(splits), options.progress) as advance,
        ):
            for start in range(0, max(len(splits), bool(pruned)), step):
                group = splits[start : start + step]
                limit = saved.pilot.fixed_scale or min(ceiling, self._headroom(merged, least_scale))
                task = replace(scanner, ceiling=limit)
                result = self.executor.reduce(task, task.merge, group, advance)
                if result.tally.damaged:
                    return result, new
                unread = sum(piece.rows or 0 for piece in pruned)
                result.tally.add(Tally(read=unread, filtered_out=unread))
                absorb(Part(result, job.files_fingerprint))
                if self.state:
                    stored = result.thin(self._headroom(merged, least_scale), options.n)
                    pieces = [*pruned, *(piece for split in group for piece in split.pieces)]
                    self.state.save_part(Part(stored, job.files_fingerprint), pieces, file_rows)
                pruned = []
        return merged, new

    @staticmethod
    def _headroom(merged: ScanResult, least_scale: float) -> float:
        return _HEADROOM * max(merged.scale, least_scale)

    def _remaining(self, files: list[DataFile], schema: pa.Schema) -> Work:
        if self._full_work is not None:
            return self._whole_work()
        try:
            work = self._plan(files, schema)
        except DataError:
            # The clash may be with files that have gone. If it is real, a full plan repeats it.
            self._whole_work()
            raise _Retyped from None
        if work.plan.schema != schema:
            raise _Retyped
        return work

    def _splits(self, work: Work) -> list[Split]:
        rows = task_rows(self.job.options, work.pieces, self.executor.threads)
        return work.plan.splits(work.pieces, rows)

    def _batch_rows(self, work: Work) -> int:
        return batch_rows(self.job.options, len(work.plan.schema))

    def _check_response(self, tally: Tally) -> tuple[Level, ...]:
        job, options = self.job, self.job.options
        if not tally.used:
            raise no_rows(job)
        if len(tally.classes) == 1 or tally.lowest == tally.highest:
            raise DataError(
                f"The response {job.model.response.text!r} is constant: all {tally.used:,} usable "
                f"rows have {next(iter(tally.classes), tally.lowest)!r}. Check it and the filter."
            )
        if not isinstance(job.family, ClassFamily):
            return ()
        classes = listed_classes(tally.classes, options.classes)
        model_order(classes, options.baseline, options.event, complete=True)
        return classes

    def _skipped_notice(self) -> Notice | None:
        if not self.skipped:
            return None
        return Notice(
            "damaged_files_skipped",
            f"{len(self.skipped):,} damaged file(s) were left out whole: "
            f"{listing(sorted(self.skipped))}.",
        )


class _Retyped(Exception):
    """The stored results hold columns of other types than the lake has now."""
