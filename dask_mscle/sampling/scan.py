"""The scan of one split: the only code that touches every row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import DataError
from ..formula.encoding import Codes
from ..formula.learning import refuse_identifier
from ..lake import Batch, DamagedFileError, DataFile, Split, plain
from ..stats.arrays import Array
from ..stats.families import ClassFamily
from . import result
from .anchor import Anchor, Scored
from .external import External
from .floors import cell_id
from .pilot import Pilot
from .randomness import row_uniforms
from .response import check_class_count
from .result import ScanResult, Tally
from .sieve import Sieve

# Sifting is wasted work on a smaller batch, or at a scale that keeps most rows.
_SIEVE_ROWS, _SIEVE_SCALE = 1000, 0.4


@dataclass(frozen=True)
class _Rows:
    """Some rows of one file, waiting for the NumPy path, which is slow on a few at a time."""

    data: pa.RecordBatch
    file: DataFile
    positions: Array
    uniforms: Array


@dataclass(frozen=True)
class Scanner:
    pilot: Pilot
    external: External
    columns: tuple[str, ...]  # of the source, for the subsample
    n: int
    seed: int
    batch_rows: int
    skip_damaged: bool
    ceiling: float

    def __call__(self, split: Split, partition: Any) -> ScanResult:
        held = ScanResult(Tally(), scale=self.ceiling)
        pending: list[pa.RecordBatch] = []
        waiting: list[_Rows] = []
        rest, gathered = 0.0, 0
        try:
            for batch in split.batches(self.batch_rows, partition=partition):
                rows, settled = self._sift(batch, held)
                waiting.append(rows)
                rest, gathered = rest + settled, gathered + len(rows.uniforms)
                del batch, rows  # Else they would outlive their use, while the next is decoded.
                if gathered > self.batch_rows // 4:
                    rest += self._examine(waiting, held, pending)
                    waiting, gathered = [], 0
                    if sum(map(len, pending)) > self.n:
                        held, pending, rest = self._absorb(held, pending, rest), [], 0.0
        except DamagedFileError as error:
            if not self.skip_damaged:
                raise
            return ScanResult(Tally(damaged={error.name}))
        if waiting:
            rest += self._examine(waiting, held, pending)
        return self._absorb(held, pending, rest)

    def merge(self, parts: Sequence[ScanResult]) -> ScanResult:
        merged = result.merge(parts, self.n, resize=self.pilot.fixed_scale is None)
        self._check_limits(merged.tally, "the data")
        return merged

    def _absorb(self, held: ScanResult, pending: list[pa.RecordBatch], rest: float) -> ScanResult:
        rows = pa.Table.from_batches(pending) if pending else None
        return self.merge([held, ScanResult(Tally(), rows, held.scale, rest)])

    @cached_property
    def _sieve(self) -> Sieve | None:
        return Sieve.of(self.pilot, self.external)

    def _sift(self, batch: Batch, held: ScanResult) -> tuple[_Rows, float]:
        """The rows that need a closer look, and the summed priority of the others."""
        rows = batch.data.num_rows
        uniforms = row_uniforms(self.seed, "scan", batch.file.name, batch.first_row, rows)
        if rows < _SIEVE_ROWS or held.scale > _SIEVE_SCALE or self._sieve is None:
            return _Rows(batch.data, batch.file, batch.first_row + np.arange(rows), uniforms), 0.0
        sifted = self._sieve(batch.data, uniforms, held.scale)
        held.tally.add(sifted.tally)
        left = sifted.left
        data = batch.data if len(left) == rows else pc.take(batch.data, left, boundscheck=False)
        return _Rows(
            data, batch.file, batch.first_row + left, uniforms[left]
        ), sifted.tally.priority

    def _examine(
        self, waiting: list[_Rows], held: ScanResult, pending: list[pa.RecordBatch]
    ) -> float:
        try:
            return self._scan(waiting, held, pending)
        except DataError as error:
            # The rows may be of many files, and the message should name the one at fault.
            for rows in waiting if len(waiting) > 1 else ():
                try:
                    self._scan([rows], ScanResult(Tally(), scale=0.0), [])
                except DataError as located:
                    raise located from None
            raise error

    def _scan(self, parts: list[_Rows], held: ScanResult, pending: list[pa.RecordBatch]) -> float:
        """Move rows to `pending` and the tally; return the summed priority of those not kept."""
        anchor, tally = self.pilot.anchor, held.tally
        data = pa.concat_batches([part.data for part in parts]) if parts[1:] else parts[0].data
        origin = parts[0].file.path if parts[0].file == parts[-1].file else "the data"
        frame = anchor.encoding.model.frame(data, origin)
        tally.read += data.num_rows
        tally.filtered_out += frame.filtered_out
        tally.dropped_missing += frame.dropped_missing
        if not len(frame):
            return 0.0
        scored = anchor.score(frame)
        rates = self.external.own_rates(frame, anchor.encoding.model.response)
        self._count(scored, rates, tally)
        priorities = self.pilot.priorities(scored, self.external, rates)
        priority = priorities.observed
        tally.priority += float(priority.sum())

        u = np.concatenate([part.uniforms for part in parts])
        u = u if frame.rows is None else u[frame.rows]
        probability = priority * held.scale
        if scored.unknown is not None and self.pilot.design != "uniform":
            missed = np.flatnonzero(scored.unknown)
            probability[missed] += self._count_cells(scored, missed, tally)
        kept = np.flatnonzero(u < probability)

        level_ids, class_ids = _cell_ids(scored, kept)
        read = kept if frame.rows is None else frame.rows[kept]
        part_of = np.cumsum([len(part.uniforms) for part in parts]).searchsorted(read, "right")
        columns = {
            result.FILE: pa.array([part.file.name for part in parts]).take(part_of),
            result.ROW: np.concatenate([part.positions for part in parts])[read],
            result.UNIFORM: u[kept],
            result.PRIORITY: priority[kept],
            result.CLASS_ID: class_ids,
            **result.numbered(result.LEVEL_IDS, level_ids),
            **result.numbered(result.PROFILE, priorities.profile(kept)),
            **result.numbered(result.SCORE, scored.known_score[:, kept]),
        }
        source = frame.data.select(self.columns)
        source = plain(source if len(kept) == len(frame) else source.take(kept))
        arrays = [*source.columns, *columns.values()]
        pending.append(pa.record_batch(arrays, names=[*self.columns, *columns]))
        priority[kept] = 0
        return float(priority.sum())

    def _count(self, scored: Scored, rates: Array | None, tally: Tally) -> None:
        tally.used += len(scored.y)
        tally.unknown += 0 if scored.unknown is None else int(np.count_nonzero(scored.unknown))
        tally.score = tally.score + self.pilot.anchor.total(scored, rates)
        if scored.labels is None:
            tally.lowest = min(tally.lowest, float(scored.y.min()))
            tally.highest = max(tally.highest, float(scored.y.max()))
        else:
            tally.classes.update(scored.labels.found())
        for index, codes in scored.codes.items():
            tally.levels[index].update(codes.found())
        self._check_limits(tally, scored.frame.origin)

    def _count_cells(self, scored: Scored, missed: Array, tally: Tally) -> Array:
        """Count the rows that the pilot missed, and return their floors so far."""
        level_ids, class_ids = _cell_ids(scored, missed)
        groups = [(tally.level_cells, (ids + class_ids)[ids > 0]) for ids in level_ids]
        if scored.new_class is not None:
            groups.append((tally.class_cells, class_ids[scored.new_class[missed]]))
        for counter, ids in groups:
            cells, counts = np.unique(ids, return_counts=True)
            counter.update(dict(zip(cells.tolist(), counts.tolist(), strict=True)))
        return tally.floors(self.n).rates(level_ids, class_ids)

    def _check_limits(self, tally: Tally, origin: str) -> None:
        family, model = self.pilot.anchor.family, self.pilot.anchor.encoding.model
        if isinstance(family, ClassFamily):
            check_class_count(model, family, tally.classes, origin)
        for index, counts in tally.levels.items():
            refuse_identifier(model.factors[index], len(counts))


def _cell_ids(scored: Scored, rows: Array) -> tuple[Array, Array]:
    def ids(factor: int, codes: Codes, rows: Array) -> Array:
        raw = codes.raw[rows]
        by_value = np.zeros(len(codes.values), np.int64)
        for code in np.flatnonzero(np.bincount(raw)):
            by_value[code] = cell_id(factor, codes.values[code])
        return by_value[raw]

    level_ids = np.zeros((len(scored.codes), len(rows)), np.int64)
    for out, (index, codes) in zip(level_ids, scored.codes.items(), strict=True):
        if codes.unknown is not None:
            missed = codes.unknown[rows]
            out[missed] = ids(index, codes, rows[missed])
    if scored.labels is None:
        return level_ids, np.zeros(len(rows), np.int64)
    return level_ids, ids(-1, scored.labels, rows)


@dataclass(frozen=True)
class ScoreSum:
    """A further pass: the full-data score at a newer estimate, and no sampling."""

    anchor: Anchor
    external: External
    batch_rows: int

    def __call__(self, split: Split, partition: Any) -> Tally:
        model, tally = self.anchor.encoding.model, Tally()
        for batch in split.batches(self.batch_rows, partition=partition):
            if len(frame := model.frame(batch.data, batch.file.path)):
                rates = self.external.own_rates(frame, model.response)
                score = self.anchor.total(self.anchor.score(frame), rates)
                tally.add(Tally(used=len(frame), score=score))
        return tally

    @staticmethod
    def merge(parts: Sequence[Tally]) -> Tally:
        return result.merge([ScanResult(part) for part in parts], 0).tally
