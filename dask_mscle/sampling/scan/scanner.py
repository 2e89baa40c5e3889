"""The scan of one split: the only code that touches every row."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_mscle.errors import DataError
from dask_mscle.formula.learning import refuse_identifier
from dask_mscle.formula.model import Frame
from dask_mscle.interchange import listed, to_arrow
from dask_mscle.lake import Batch, DamagedFileError, Split, plain
from dask_mscle.model.anchor import Predicted
from dask_mscle.model.cells import class_keys
from dask_mscle.model.response import check_class_count
from dask_mscle.model.sums import Tally
from dask_mscle.model.sums.base import Summand
from dask_mscle.model.sums.counts import Rows
from dask_mscle.model.sums.plan import SumPlan
from dask_mscle.model.watch import Groups
from dask_mscle.model.weights import usable_frame
from dask_mscle.sampling.external import External
from dask_mscle.sampling.gather import LASTING
from dask_mscle.sampling.pilot.rule import Pilot, Priorities
from dask_mscle.sampling.randomness import row_uniforms, stream_words
from dask_mscle.sampling.scan import result
from dask_mscle.sampling.scan.rare_rows import GroupRates, largest_quota
from dask_mscle.sampling.scan.result import ScanResult, Target
from dask_mscle.sampling.scan.sieve import Sieve
from dask_mscle.sampling.scan.sieve_totals import Totals
from dask_mscle.stats.arrays import Array
from dask_mscle.stats.hashing import stable_hash
from dask_mscle.stats.threads import stretches
from dask_mscle.storage.files import DataFile

# Sifting is wasted work on a smaller batch, or at a scale that keeps most rows.
_SIEVE_ROWS, _SIEVE_SCALE = 1000, 0.4
# Rows that are set aside wait for more, until joining them would cost more than it saves.
_AMPLE_VALUES = 1_000_000
# NumPy makes many arrays of a value for each row and class, so it takes no more rows at once.
_MOST_SCORED_ROWS = 131_072


@dataclass(frozen=True)
class _Rows:
    """Some rows of one file, waiting for the NumPy path, which is slow on a few at a time."""

    data: pa.RecordBatch
    file: DataFile
    positions: Array
    uniforms: Array

    def __len__(self) -> int:
        return len(self.uniforms)

    def cut(self, rows: int) -> Iterator[_Rows]:
        for some in stretches(len(self), rows):
            yield _Rows(self.data[some], self.file, self.positions[some], self.uniforms[some])


@dataclass
class _Task:
    """What a task has seen, and the rows that it has not yet merged."""

    tally: Tally
    scale: float
    even: float
    rest: float = 0.0  # the summed priority of the rows that NumPy did not keep
    totals: Totals | None = None  # the sieve's
    unscored: list[_Rows] = field(default_factory=list)
    rare: list[_Rows] = field(default_factory=list)
    near: list[_Rows] = field(default_factory=list)
    measures: list[tuple[Array, Array]] = field(default_factory=list)  # the sieve's, of those
    kept: list[pa.RecordBatch] = field(default_factory=list)


@dataclass(frozen=True)
class Scanner:
    """`ceiling` and `even_ceiling` bound the `scale` and the `even` of its results."""

    pilot: Pilot
    sums: SumPlan
    external: External
    target: Target
    batch_rows: int
    seed: int
    columns: tuple[str, ...] = ()  # of the source, for the subsample; none to keep no row
    ceiling: float = np.inf
    even_ceiling: float = np.inf
    skip_damaged: bool = False
    shares_memory: bool = True  # else results are sent between processes, and should be small
    head: int | None = None  # to read only so many rows of each piece

    def __call__(self, split: Split, partition: Any) -> ScanResult:
        task = _Task(Tally(), self.ceiling, self.even_ceiling)
        held = ScanResult(Tally(), None, self.ceiling, self.even_ceiling)
        ample = min(
            self.batch_rows // 4, _MOST_SCORED_ROWS // 2, _AMPLE_VALUES // len(split.schema)
        )

        def take(batch: Batch) -> None:
            nonlocal task, held
            self._sift(batch, task)
            if sum(map(len, (*task.unscored, *task.rare, *task.near))) > ample:
                self._examine(task)
                if sum(map(len, task.kept)) > self.target.n:
                    held = self._absorb(held, task)
                    task = _Task(held.tally, held.scale, held.even)

        try:
            for batch in split.batches(self.batch_rows, head=self.head, partition=partition):
                while batch.data.num_rows > 1.5 * (rows := self._rows_at_once(task)):
                    first, batch = batch.cut(int(rows))
                    take(first)
                    del first
                take(batch)
                del batch  # Else it would outlive its use, while the next is decoded.
        except DamagedFileError as error:
            if not self.skip_damaged:
                raise
            return ScanResult(Tally(), damaged=frozenset([error.name]))
        self._examine(task)
        return self._absorb(held, task)

    def merge(self, parts: Sequence[ScanResult]) -> ScanResult:
        return self._merge(parts, result.IN_MEMORY if self.shares_memory else result.IN_TRANSIT)

    def _merge(self, parts: Sequence[ScanResult], spare: tuple[float, int] = (1, 0)) -> ScanResult:
        merged = result.merge(parts, self.target, spare)
        self._check_limits(merged.tally, "the data")
        return merged

    def _absorb(self, held: ScanResult, task: _Task) -> ScanResult:
        rows = pa.Table.from_batches(task.kept) if task.kept else None
        sifted = Tally() if task.totals is None else task.totals.finished()
        latest = ScanResult(
            task.tally, rows, task.scale, task.even, task.rest + sifted.rows.priority
        )
        return self._merge([replace(held, tally=sifted), latest])

    @cached_property
    def _sieve(self) -> Sieve | None:
        return Sieve.of(self.pilot, self.external, self.sums, largest_quota(self.target.n))

    def _rows_at_once(self, task: _Task) -> float:
        """Where no scale was foreseen, the first rows bring it down for the rest of their batch."""
        return max(_MOST_SCORED_ROWS, self.target.n / task.scale if task.scale else np.inf)

    def _top_up(self, task: _Task) -> float:
        return self.target.top_up(task.scale, task.even, task.tally.rows.used)

    def _sift(self, batch: Batch, task: _Task) -> None:
        """Sum up what the compiled loop can, and set aside the rows that need a closer look."""
        data, first, rows = batch.data, batch.first_row, batch.data.num_rows
        place = self.seed, "scan", batch.file.name, first
        if rows < _SIEVE_ROWS or task.scale > _SIEVE_SCALE or self._sieve is None:
            (data, places), uniforms = batch.live_rows(), row_uniforms(*place, rows)
            task.unscored.append(_Rows(data, batch.file, first + places, uniforms[places]))
            return
        task.totals = task.totals or self._sieve.totals()
        rates = task.scale, self._top_up(task)
        sifted = self._sieve(data, batch.live, stream_words(*place), rates, task.totals)
        task.tally.rows.checksum += _checksum(batch.file, first, rows, sifted.unsummed)
        lists = sifted.left, sifted.rare, sifted.near
        if len(aside := np.concatenate(lists)):
            data, start = pc.take(data, to_arrow(aside), boundscheck=False), 0
            for some, waiting in zip(lists, (task.unscored, task.rare, task.near), strict=True):
                if len(some):
                    part, start = data.slice(start, len(some)), start + len(some)
                    waiting.append(_Rows(part, batch.file, first + some, sifted.uniforms[some]))
        task.measures.append((sifted.squares, sifted.eta))

    def _examine(self, task: _Task) -> None:
        """Move the rows that were set aside to the kept ones and the tally."""
        if task.near:
            self._weigh_near(task)
        if task.rare:
            self._weigh_rare(task)
        if sum(map(len, task.unscored)) > 1.5 * _MOST_SCORED_ROWS:
            *task.unscored, last = task.unscored
            for rows in last.cut(_MOST_SCORED_ROWS):
                self._score([rows], task)
        if task.unscored:
            self._score_together(task.unscored, task)
        task.unscored, task.rare, task.near, task.measures = [], [], [], []

    def _score_together(self, parts: list[_Rows], task: _Task) -> None:
        try:
            self._score(parts, task)
        except DataError:
            # The rows may be of many files, and the message should name the one at fault.
            for rows in parts if len(parts) > 1 else ():
                try:
                    self._score([rows], _Task(Tally(), 0.0, 0.0))
                except DataError as located:
                    raise located from None
            raise

    def _weigh_near(self, task: _Task) -> None:
        squares, eta = (
            np.concatenate(parts, axis=-1) for parts in zip(*task.measures, strict=True)
        )
        scored = self.pilot.anchor.predicted(Frame(*_joined(task.near)), eta)
        norms = np.ones(len(squares)) if self.pilot.design == "lcc" else np.sqrt(squares)
        priorities = self.pilot.priorities_at(scored, norms, self.external)
        self._hold(task.near, scored, priorities, Groups.of([]), np.arange(len(squares)), task)

    def _weigh_rare(self, task: _Task) -> None:
        scored = self.pilot.anchor.score(Frame(*_joined(task.rare)))
        priorities, groups = (
            self.pilot.priorities(scored, self.external),
            self.pilot.watch.groups(scored),
        )
        self._hold(task.rare, scored, priorities, groups, np.arange(len(scored.y)), task)

    def _score(self, parts: list[_Rows], task: _Task) -> None:
        pilot, tally = self.pilot, task.tally
        model = pilot.anchor.encoding.model
        frame = usable_frame(model, *_joined(parts))
        left_out = frame.filtered_out, frame.dropped_missing, frame.zero_weight
        tally.rows.merge(Rows(sum(map(len, parts)), *left_out))
        if not len(frame):
            return
        tally.rows.checksum += _used_checksum(parts, frame)
        scored, rates = pilot.anchor.score(frame), self.external.own_rates(frame, model.response)
        self._check_batch(scored)
        priorities, groups = (
            pilot.priorities(scored, self.external, rates),
            pilot.watch.groups(scored),
        )
        u = np.concatenate([part.uniforms for part in parts])
        u = u if frame.rows is None else u[frame.rows]
        second_order = self._second_order(priorities, slice(None), groups, u)
        tally.update(Summand(scored, self.sums, pilot.watch, groups, second_order, rates))
        self._check_limits(tally, frame.origin)

        probability = priorities.observed * task.scale + self._top_up(task)
        if group_rates := GroupRates(tally.groups, self.target.n):
            flat, slope = group_rates.of(groups, class_keys(scored))
            probability += flat + slope * scored.deviation
        self._hold(parts, scored, priorities, groups, np.flatnonzero(u < probability), task)

    def _second_order(
        self, priorities: Priorities, some: Array | slice, groups: Groups, uniforms: Array
    ) -> Array:
        """The weights of some rows in those sums. `groups` and `uniforms` are theirs alone."""
        leverage = self.pilot.leverage(priorities)
        chances = self.sums.chances(priorities.observed[some], leverage[some])
        chances[groups.rows] = 1
        return np.divide(1, chances, out=np.zeros(len(chances)), where=uniforms < chances)

    def _hold(
        self,
        parts: list[_Rows],
        scored: Predicted,
        priorities: Priorities,
        groups: Groups,
        kept: Array,
        task: _Task,
    ) -> None:
        frame, priority = scored.frame, priorities.observed
        task.tally.rows.priority += float(priority.sum())
        task.rest += float(np.delete(priority, kept).sum())
        if not self.columns:
            return
        read = kept if frame.rows is None else frame.rows[kept]
        part_of = np.cumsum([len(part) for part in parts]).searchsorted(read, "right")
        every = len(kept) == len(frame)
        some, groups = (slice(None), groups) if every else (kept, groups.take(kept))
        uniforms = np.concatenate([part.uniforms for part in parts])[read]
        columns = {
            result.ROW: np.concatenate([part.positions for part in parts])[read],
            result.UNIFORM: uniforms,
            result.PRIORITY: priority[some],
            result.CLASS_KEY: class_keys(scored)[some],
            result.DEVIATION: scored.deviation[some],
            **result.numbered(result.PROFILE, priorities.profile(some)),
            **result.numbered(result.SCORE, scored.known_score[:, some]),
        }
        if 0 < self.sums.share < 1:
            columns[result.SECOND_ORDER] = self._second_order(priorities, some, groups, uniforms)
        source = frame.data.select(self.columns)
        source = plain(source if every else source.take(to_arrow(kept)))
        files = listed([part.file.name for part in parts], pa.string()).take(to_arrow(part_of))
        own = [files, result.groups_column(groups, len(kept)), *map(to_arrow, columns.values())]
        names = [*self.columns, result.FILE, result.GROUPS, *columns]
        task.kept.append(pa.record_batch([*source.columns, *own], names=names))

    def _check_batch(self, scored: Predicted) -> None:
        """Before any sum is sized by the batch's classes."""
        anchor = self.pilot.anchor
        if scored.labels is not None:
            found, origin = scored.labels.found(), scored.frame.origin
            check_class_count(anchor.encoding.model, anchor.family, found, origin)

    def _check_limits(self, tally: Tally, origin: str) -> None:
        family, model = self.pilot.anchor.family, self.pilot.anchor.encoding.model
        if family.has_classes:
            check_class_count(model, family, tally.response.classes, origin)
        for index, counts in tally.levels.of.items():
            refuse_identifier(model.factors[index], len(counts))


def _checksum(file: DataFile, first: int, rows: int, others: Array) -> int:
    """Of a stretch of rows less the `others`: the file's hash times the positions' squares."""
    last, squares = first + rows, _squares(first + others)
    whole = (last * (last + 1) * (2 * last + 1) - first * (first + 1) * (2 * first + 1)) // 6
    return stable_hash(file.name, size=8) * (whole - squares) % 2**64


def _used_checksum(parts: list[_Rows], frame: Frame) -> int:
    used = np.zeros(sum(map(len, parts)), bool)
    used[slice(None) if frame.rows is None else frame.rows] = True
    by_part = np.split(used, np.cumsum([len(part) for part in parts[:-1]]))
    return sum(
        stable_hash(part.file.name, size=8) * _squares(part.positions[some]) % 2**64
        for part, some in zip(parts, by_part, strict=True)
    )


def _squares(positions: Array) -> int:
    numbers = positions.astype(np.uint64) + np.uint64(1)
    return int((numbers * numbers).sum())


def _joined(parts: list[_Rows]) -> tuple[pa.RecordBatch, str]:
    """The rows, and where they come from."""
    data = pa.concat_batches([part.data for part in parts], LASTING) if parts[1:] else parts[0].data
    return data, parts[0].file.path if parts[0].file == parts[-1].file else "the data"
