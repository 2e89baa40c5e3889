"""From the merged scan result to the subsample's rows and the probabilities really applied."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_mscle.errors import DataError
from dask_mscle.formula.model import Frame
from dask_mscle.formula.values import Level
from dask_mscle.interchange import to_arrow, to_numpy
from dask_mscle.model.cells import RESPONSE, level_keys
from dask_mscle.model.response import listed_classes, model_order
from dask_mscle.model.sums import Tally
from dask_mscle.sampling.gather import Columns, columns_of, contiguous
from dask_mscle.sampling.pilot.pool import no_rows
from dask_mscle.sampling.pilot.rule import Pilot
from dask_mscle.sampling.planning import Job
from dask_mscle.sampling.scan import result
from dask_mscle.sampling.scan.result import ScanResult, Target, stacked
from dask_mscle.stats import designs
from dask_mscle.stats.arrays import Array

PROBABILITY, WEIGHT, PRIOR_RATE = "mscle_probability", "mscle_weight", "mscle_prior_rate"
LOG_PROBABILITY = "mscle_log_probability_"
# For a numeric response, pi = min(cap, base + slope * |y - center|).
RULE = ("mscle_center", "mscle_slope", "mscle_base", "mscle_cap")


def response_classes(job: Job, tally: Tally) -> tuple[Level, ...]:
    """The lake's classes, or none for a number. Raises if its response cannot be modelled."""
    options, seen = job.options, tally.response
    if not tally.rows.used:
        raise no_rows(job)
    if len(seen.classes) == 1 or seen.lowest == seen.highest:
        raise DataError(
            f"The response {job.model.response.text!r} is constant: all {tally.rows.used:,} usable "
            f"rows have {next(iter(seen.classes), seen.lowest)!r}. Check it and the filter."
        )
    if not job.family.has_classes:
        return ()
    classes = listed_classes(seen.classes, options.classes)
    model_order(classes, options.baseline, options.event, complete=True)
    return classes


def split_off(merged: ScanResult, names: Sequence[str]) -> tuple[ScanResult, Columns]:
    """The result with only the scan's own columns, and the source's."""
    assert merged.rows is not None
    source = columns_of(merged.rows.select(names))
    return replace(merged, rows=merged.rows.drop_columns(list(names))), source


def select_sample(
    job: Job,
    pilot: Pilot,
    merged: ScanResult,
    source: Columns,
    target: Target,
    classes: Sequence[Level],
) -> pa.Table:
    """From the two parts of `split_off`. It empties `source`."""
    if not target.fixed and np.isfinite(merged.scale):
        merged = replace(merged, scale=_scale_with_room(merged, target))
    assert merged.rows is not None
    chosen = _in_order(merged.rows, merged.passing(merged.scale, target))
    source, rows = contiguous(source, chosen), pa.table(contiguous(columns_of(merged.rows), chosen))
    merged = replace(merged, rows=rows)
    added = merged.own_group_rates(target) + merged.top_up(merged.scale, target)
    probability = np.minimum(1, merged.scale * to_numpy(rows[result.PRIORITY]) + added)
    columns: dict[str, Array] = {}
    if classes and len(rows):
        by_class = _by_class(merged, pilot, classes, target)
        own = level_keys(RESPONSE, classes)[:, None] == to_numpy(rows[result.CLASS_KEY])
        if "frequency" not in job.model.roles:
            by_class = np.where(own, probability, by_class)
        if job.external.rates:
            data = pa.table(source).combine_chunks().to_batches()[0]
            rates = job.external.keep_rates(Frame(data, "the sample"), classes)
            columns[PRIOR_RATE] = (rates * own).sum(axis=0)
            by_class, probability = by_class * rates, probability * columns[PRIOR_RATE]
        columns |= {
            f"{LOG_PROBABILITY}{k}": np.log(p) for k, p in zip(classes, by_class, strict=True)
        }
    elif not classes:
        columns |= dict(zip(RULE, _rule(merged, target), strict=True))
    internal = (result.SCORE, result.SECOND_ORDER)
    carried = [result.FILE, result.ROW, *(c for c in rows.column_names if c.startswith(internal))]
    columns = {PROBABILITY: probability, WEIGHT: 1 / probability, **columns}
    return pa.table(
        {
            **source,
            **{name: to_arrow(values) for name, values in columns.items()},
            **{name: rows[name] for name in carried},
        }
    )


def _in_order(rows: pa.Table, wanted: Array) -> Array:
    """The positions of the wanted rows, by file name and then by place in the file."""
    positions, place = np.flatnonzero(wanted), to_numpy(rows[result.ROW])
    files = rows[result.FILE].dictionary_encode().combine_chunks()
    ranks = to_numpy(pc.rank(files.dictionary))[to_numpy(files.indices)]
    # One key, since a stable sort is quick on long runs that are in order already.
    keys = ranks.astype(np.int64) * (place.max(initial=0) + 1) + place
    return positions[np.argsort(keys[positions], kind="stable")]


def _scale_with_room(merged: ScanResult, target: Target) -> float:
    """The scale, less what the groups and the top-up add, so that n rows are expected in all."""
    assert merged.rows is not None
    if not (merged.top_up(merged.scale, target) or merged.group_rates(target)[0].any()):
        return merged.scale
    # Without the columns that thinning would copy in vain.
    needed = [result.UNIFORM, result.PRIORITY, result.CLASS_KEY, result.GROUPS, result.DEVIATION]
    merged = replace(merged, rows=merged.rows.select(needed)).thin(merged.scale, target)
    assert merged.rows is not None
    priority, added = to_numpy(merged.rows[result.PRIORITY]), merged.own_group_rates(target)
    held = np.minimum(1, merged.scale * priority + added + merged.top_up(merged.scale, target))
    scale, n = merged.scale, target.n
    for _ in range(8):
        ordinary = designs.keep_probability(scale, priority)
        whole = np.minimum(1, ordinary + added + merged.top_up(scale, target))
        room = max(n - ((whole - ordinary) / held).sum(), n / 4)
        scale = designs.solve_scale(room, priority, merged.rest)
    return min(scale, merged.scale)


def _by_class(merged: ScanResult, pilot: Pilot, classes: Sequence[Level], target: Target) -> Array:
    """pi(x, k) for every class, as (classes, rows). A class the pilot missed has priority 1."""
    assert merged.rows is not None
    priorities = dict(zip(pilot.anchor.classes, stacked(merged.rows, result.PROFILE), strict=True))
    by_class = np.empty((len(classes), len(merged.rows)))
    for out, label, key in zip(by_class, classes, level_keys(RESPONSE, classes), strict=True):
        added = merged.group_rates(target, np.full(len(out), key))[0]
        added += merged.top_up(merged.scale, target)
        out[:] = np.minimum(1, merged.scale * priorities.get(label, 1.0) + added)
    return by_class


def _rule(merged: ScanResult, target: Target) -> tuple[Array, ...]:
    """The columns of `RULE`."""
    assert merged.rows is not None
    center, slope, base = stacked(merged.rows, result.PROFILE)
    flat, steeper = merged.group_rates(target)
    base = np.minimum(1, merged.scale * base + flat + merged.top_up(merged.scale, target))
    slope = slope * (merged.scale if np.isfinite(merged.scale) else 0) + steeper
    return center, np.where(base < 1, slope, 0.0), base, np.ones(len(base))
