"""Reading the pilot's rows: a small share of the bytes, spread over a lake that may be sorted."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ..errors import DataError
from ..formula.learning import is_category, refuse_identifier
from ..formula.model import Frame, Model
from ..lake import DamagedFileError, Piece, Split
from ..progress import log
from ..stats.arrays import Array
from ..stats.families import ClassFamily, Family, ScalarFamily
from .graph import Executor
from .planning import Job, Work
from .randomness import row_uniforms, stable_hash
from .response import check_class_count, read_numbers

_BYTE_SHARE = 0.085
_FEWEST_PIECES, _ENOUGH_PIECES = 4, 32
# A lake is read whole if it is this small and has too few row groups to spread a share over.
_SMALL_BYTES, _SMALL_VALUES, _SMALL_PIECES = 64 << 20, 30_000_000, 100
_MOST_HEAD_ROWS = 4_000_000
_FEWEST_ROWS = 200
_ROWS_PER_OUTCOME = 100
# Fixed, so that the pilot does not depend on the task or batch size of the scan.
_BATCH_ROWS, _TASK_ROWS = 32_768, 262_144


@dataclass(frozen=True)
class Pool:
    """Rows that stand for the lake: row i for `weights[i]` rows, with a fresh uniform number."""

    frame: Frame
    weights: Array
    uniforms: Array
    usable_share: float  # of the rows read, in the task where it was lowest


@dataclass(frozen=True)
class _Draw:
    batches: list[pa.RecordBatch]
    weights: list[Array]
    uniforms: list[Array]
    read: int
    usable: int
    in_order: bool  # whether the response never fell, or never rose, within each batch
    outcomes: dict[Any, int]
    damaged: str | None = None


def outcomes(model: Model, family: Family, frame: Frame) -> tuple[Array, list[Any], Array]:
    """Codes and names of the groups to balance (classes, or zero and not), and the response."""
    if isinstance(family, ScalarFamily):
        y = read_numbers(model, family, frame)
        return (y > 0).astype(np.intp) * family.counts, [0, 1], y
    codes, values = frame.categories(model.response)
    return codes.astype(np.intp, copy=False), values, codes


@dataclass(frozen=True)
class _Reader:
    """Keeps, of each outcome, about `rate` times the rows read: so all rows of a rare one."""

    model: Model
    family: Family
    columns: tuple[str, ...]
    seed: int
    head: int | None
    rate: float
    partition_rows: float
    skip_damaged: bool

    def __call__(self, split: Split, partition: Any) -> _Draw:
        try:
            return self._draw(split, partition)
        except DamagedFileError as error:
            if not self.skip_damaged:
                raise
            return _Draw([], [], [], 0, 0, False, {}, error.name)

    def _draw(self, split: Split, partition: Any) -> _Draw:
        rate = self.rate if partition is None else self.partition_rows / max(len(partition), 1)
        batches: list[pa.RecordBatch] = []
        weights, uniforms = [], []
        read, usable, in_order = 0, 0, True
        seen: dict[Any, int] = defaultdict(int)
        for batch in split.batches(_BATCH_ROWS, head=self.head, partition=partition):
            frame = self.model.frame(batch.data.select(self.columns), batch.file.path)
            read, usable = read + batch.data.num_rows, usable + len(frame)
            if not len(frame):
                continue
            codes, values, y = outcomes(self.model, self.family, frame)
            counts = np.bincount(codes)
            for code in np.flatnonzero(counts):
                seen[values[code]] += int(counts[code])
            if isinstance(self.family, ClassFamily):
                check_class_count(self.model, self.family, seen, frame.origin)
            if not batches:
                self._check_terms(frame)
            in_order = in_order and bool((y[1:] >= y[:-1]).all() or (y[1:] <= y[:-1]).all())
            quota = rate * batch.data.num_rows * min(1, 4 / np.count_nonzero(counts))
            rates = np.clip(quota / np.maximum(counts, 1), min(rate, 1), 1)[codes]
            u = row_uniforms(self.seed, "pilot", batch.file.name, batch.first_row, len(batch.data))
            u = u if frame.rows is None else u[frame.rows]
            kept = np.flatnonzero(u < rates)
            batches.append(frame.data if len(kept) == len(frame) else frame.data.take(kept))
            weights.append(1 / rates[kept])
            uniforms.append(u[kept] / rates[kept])
        return _Draw(batches, weights, uniforms, read, usable, in_order, dict(seen))

    def _check_terms(self, frame: Frame) -> None:
        """Refuse an identifier before any more of it is held in memory."""
        for factor in self.model.factors:
            if not factor.expression.stateful and is_category(factor, frame, {}):
                codes = frame.categories(factor.expression)[0]
                refuse_identifier(factor, len(np.unique(codes)))


class PilotDamage(Exception):
    """The pilot met damaged files that are to be skipped; its arguments are their names."""


def read_pool(job: Job, work: Work, executor: Executor, size: int) -> Pool:
    """Read the starts of spread row groups; then, only if that shows too little, more."""
    pieces = work.pieces
    if not pieces:
        raise no_rows(job)
    total_bytes = sum(piece.bytes for piece in pieces)
    total_rows = sum(piece.rows or 0 for piece in pieces)
    small = total_bytes <= _SMALL_BYTES and total_rows * len(job.needed_columns) <= _SMALL_VALUES
    small = small and (len(pieces) < _SMALL_PIECES or total_rows < 20_000)
    if pieces[0].rows is not None and (small or job.lake.in_memory):
        exact = small and any(factor.expression.stateful for factor in job.model.factors)
        draws = _read(
            job, work, executor, dict.fromkeys(pieces, 1.0), None, total_rows if exact else size
        )
        return _pool(job, draws)

    budget = _BYTE_SHARE * total_bytes
    chosen, head = _choose(job, pieces, budget, size)
    draws = _read(job, work, executor, chosen, head, size)
    if head is not None and _one_sided(job.family, [draw for draw, _ in draws]):
        budget -= sum(piece.head_bytes(head) for piece in chosen)
        chosen, head = _choose(job, pieces, budget, None)
        draws = _read(job, work, executor, chosen, head, size)
    count = len(chosen)
    while sum(draw.usable for draw, _ in draws) < _FEWEST_ROWS and (count < len(pieces) or head):
        count, head = count * 8, None
        log.info("pilot: few usable rows so far; reading up to %d row groups", count)
        draws = _read(job, work, executor, _spread(job, pieces, count), None, size)
    return _pool(job, draws)


def no_rows(job: Job) -> DataError:
    cause = f"the filter {job.options.filter!r}, and " if job.options.filter else ""
    return DataError(
        f"No row of {job.lake.location} can be used. Check {cause}whether one of the model's "
        "columns is always missing."
    )


def _one_sided(family: Family, draws: Sequence[_Draw]) -> bool:
    """Whether the starts of row groups miss an outcome, or may be sorted by the response."""
    counts: dict[Any, int] = defaultdict(int)
    for draw in draws:
        for outcome, count in draw.outcomes.items():
            counts[outcome] += count
    if not counts or all(draw.in_order for draw in draws):
        return True
    if isinstance(family, ScalarFamily):
        return family.counts and counts[1] < _ROWS_PER_OUTCOME
    return len(counts) < 2 or sorted(counts.values())[-2] < _ROWS_PER_OUTCOME


def _choose(
    job: Job, pieces: Sequence[Piece], budget: float, rows: int | None
) -> tuple[dict[Piece, float], int | None]:
    """As many pieces as the budget allows, and how much of each to read for `rows` in all."""
    if pieces[0].rows is None:
        return _spread(job, pieces, max(_FEWEST_PIECES, int(_BYTE_SHARE * len(pieces)))), None
    sizes = [piece.rows or 0 for piece in pieces]
    count = len(pieces) if rows is None else max(_ENOUGH_PIECES, int(rows / np.mean(sizes)) + 1)
    count = min(count, len(pieces))
    while True:
        chosen = _spread(job, pieces, count)
        head = _MOST_HEAD_ROWS if rows is None else -(-rows // len(chosen))
        cost = sum(piece.head_bytes(head) for piece in chosen)
        if cost <= budget or count <= _FEWEST_PIECES:
            # Where the first pages are all of a small row group, the rest of it is free.
            free = cost == sum(piece.bytes for piece in chosen) and max(sizes) <= _BATCH_ROWS
            return chosen, None if free or head >= max(sizes) else head
        count = max(_FEWEST_PIECES, min(count - 1, int(count * budget / cost) + 1))


def _spread(job: Job, pieces: Sequence[Piece], count: int) -> dict[Piece, float]:
    """About `count` pieces, each with the number of pieces of its size that it stands for.

    One is drawn from each equal stretch of rows. Where statistics show which classes a piece
    holds, each such kind of piece gets its own draws, so a lake sorted by label shows them all.
    """
    strata: dict[Any, list[Piece]] = defaultdict(list)
    column = job.model.response.column
    for piece in pieces:
        found = piece.ranges.get(column or "") if isinstance(job.family, ClassFamily) else None
        strata[found.low if found and found.low == found.high else None].append(piece)
    if len(strata) > max(count, 32):
        strata = {None: list(pieces)}
    random = np.random.default_rng(stable_hash("pieces", job.options.seed))
    chosen: dict[Piece, float] = defaultdict(float)
    for position, members in enumerate(sorted(strata.values(), key=len)):
        draws = max(1, (count - len(chosen)) // (len(strata) - position))
        if draws >= len(members):
            chosen.update(dict.fromkeys(members, 1.0))
            continue
        ends = np.cumsum([piece.rows or 1 for piece in members])
        stretch = ends[-1] / draws
        for index in np.searchsorted(ends, (np.arange(draws) + random.random(draws)) * stretch):
            chosen[members[index]] += stretch / (members[index].rows or 1)
    return chosen


def _read(
    job: Job,
    work: Work,
    executor: Executor,
    chosen: dict[Piece, float],
    head: int | None,
    size: int,
) -> list[tuple[_Draw, float]]:
    """Each task's draw, with the number of the lake's rows that one row read stands for."""
    alike: dict[float, list[Piece]] = defaultdict(list)
    rows = 0
    for piece in sorted(chosen, key=lambda piece: (piece.file.name, piece.first_row)):
        read = min(piece.rows or 1, head or np.inf)
        alike[chosen[piece] * (piece.rows or 1) / read].append(piece)
        rows += int(read)
    tasks = [
        (split, weight)
        for weight, members in alike.items()
        for split in work.plan.splits(members, _TASK_ROWS)
    ]
    options = job.options
    reader = _Reader(
        job.model,
        job.family,
        job.needed_columns,
        options.seed,
        head,
        size / rows,
        size / len(chosen),
        options.skip_damaged,
    )
    draws = executor.map(reader, [split for split, _ in tasks])
    if damaged := {draw.damaged for draw in draws if draw.damaged}:
        raise PilotDamage(*damaged)
    return [(draw, weight) for draw, (_, weight) in zip(draws, tasks, strict=True)]


def _pool(job: Job, draws: list[tuple[_Draw, float]]) -> Pool:
    batches = [batch for draw, _ in draws for batch in draw.batches]
    if not sum(map(len, batches)):
        raise no_rows(job)
    table = pa.Table.from_batches(batches).unify_dictionaries().combine_chunks()
    return Pool(
        Frame(table.to_batches()[0], job.lake.location),
        np.concatenate([part * weight for draw, weight in draws for part in draw.weights]),
        np.concatenate([part for draw, _ in draws for part in draw.uniforms]),
        min(draw.usable / draw.read for draw, _ in draws if draw.read),
    )
