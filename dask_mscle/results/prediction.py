"""Predictions from a fit, for a batch and for a DataFrame."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import scipy

from dask_mscle.errors import DataError, UsageError, listing
from dask_mscle.formula.encoding import Codes
from dask_mscle.formula.model import Frame
from dask_mscle.formula.retyping import fitted_codes
from dask_mscle.lake.key_types import retyped
from dask_mscle.lake.memory import KINDS, open_in_memory
from dask_mscle.model.fitted import Fitted
from dask_mscle.options import PredictOptions
from dask_mscle.stats.arrays import Array
from dask_mscle.stats.identification import possible_outcomes
from dask_mscle.stats.matrix import Matrix

_BATCH_ROWS = 65_536
_CHUNK_VALUES = 1 << 20
_POLICIES = "Set unseen to 'missing' for no prediction there, or to 'reference'."


def column_names(fitted: Fitted, options: PredictOptions) -> list[Any]:
    if not fitted.family.by_class:
        return ["prediction", "lower", "upper"] if options.interval else ["prediction"]
    classes = fitted.classes[1:] if options.scale == "link" else fitted.classes
    sides = ("lower", "upper") if options.interval else ()
    return [*classes, *(f"{label}_{side}" for side in sides for label in classes)]


def predict_batch(
    fitted: Fitted, batch: pa.RecordBatch, origin: str, options: PredictOptions
) -> Array:
    """(columns, rows), in the order of `column_names`."""
    encoding = fitted.encoding
    result = np.full((len(column_names(fitted, options)), batch.num_rows), np.nan)
    columns = encoding.model.predictor_columns
    keys = {name: key for name, key in fitted.key_types.items() if name in columns}
    frame = encoding.model.predictable(retyped(batch, keys, origin), origin)
    if not len(frame):
        return result
    codes = fitted_codes(encoding, frame)
    matrix = encoding.matrix(frame, codes)
    eta = matrix.times(fitted.anchor.table) + encoding.model.offsets(frame)
    possible = possible_outcomes(matrix, fitted.limits)
    unseen = _unseen(fitted, frame, matrix, codes, possible, options.unseen)
    if fitted.family.by_class:
        values = _multinomial(fitted, matrix, eta, possible, options)
    else:
        values = _single(fitted, matrix, eta[0], possible, options)
    values[:, unseen] = np.nan
    result[:, slice(None) if frame.rows is None else frame.rows] = values
    return result


def predict_frame(fitted: Fitted, frame: Any, options: PredictOptions) -> Any:
    import pandas as pd

    names = column_names(fitted, options)
    if hasattr(frame, "map_partitions"):
        # With the structs whose fields are named, as in user.age.
        wanted = [f"{name}." for name in fitted.encoding.model.predictor_columns]
        columns = [c for c in frame.columns if any(name.startswith(f"{c}.") for name in wanted)]
        meta = predict_frame(fitted, frame._meta, options)
        # Wrapped, because Dask would search a dataclass for collections and rebuild it.
        return frame[columns].map_partitions(_Predictor(fitted, options), meta=meta)
    if isinstance(frame, Mapping | pd.Series):
        is_row = all(np.ndim(value) == 0 for _, value in frame.items())
        frame = pd.DataFrame([dict(frame)] if is_row else frame)
    if (lake := open_in_memory(frame)) is None:
        raise UsageError(
            f"predict takes a dict, {KINDS}; got {type(frame).__name__}. For files, use the "
            "predict command or dask.dataframe.read_parquet."
        )
    plan = lake.plan(fitted.encoding.model.predictor_columns)
    parts = [
        predict_batch(fitted, batch.data, "the frame", options)
        for split in plan.splits(plan.pieces, _BATCH_ROWS)
        for batch in split.batches(_BATCH_ROWS)
    ]
    values = np.hstack([np.empty((len(names), 0)), *parts])
    index = frame.index if isinstance(frame, pd.DataFrame) else None
    table = pd.DataFrame(values.T, columns=names, index=index)
    return table["prediction"] if names == ["prediction"] else table


class _Predictor:
    def __init__(self, fitted: Fitted, options: PredictOptions) -> None:
        self._fitted, self._options = fitted, options

    def __call__(self, partition: Any) -> Any:
        return predict_frame(self._fitted, partition, self._options)


def _unseen(
    fitted: Fitted,
    frame: Frame,
    matrix: Matrix,
    codes: dict[int, Codes],
    possible: Array | None,
    policy: str,
) -> Array:
    """The rows to leave without a prediction. Slots without a coefficient act as the reference."""
    unseen = np.zeros(len(frame), bool)
    if policy == "reference":
        return unseen
    for index, found in codes.items():
        if found.unknown is not None:
            unseen |= found.unknown
            if policy == "error":
                new = (found.values[code] for code in np.unique(found.raw[found.unknown]))
                raise DataError(
                    f"{fitted.encoding.model.factors[index].name} has the level "
                    f"{listing(map(repr, new))} in {frame.origin}, which the fit never saw. "
                    f"{_POLICIES}"
                )
    # A row is determined if no flat direction changes the odds between outcomes it can have.
    allowed = np.ones((fitted.outputs + 1, len(frame)), bool)
    if possible is not None:
        allowed[-len(possible) :] = possible
    for direction in fitted.undetermined:
        change = np.zeros(allowed.shape)
        change[1:] = matrix.times(matrix.spread(direction.reshape(fitted.outputs, -1)))
        highest = change.max(axis=0, where=allowed, initial=-np.inf)
        unseen |= highest - change.min(axis=0, where=allowed, initial=np.inf) > 1e-6
    unseen |= ~allowed.any(axis=0)
    if policy == "error" and unseen.any():
        row = frame.data.select(fitted.encoding.model.predictor_columns).take([unseen.argmax()])
        raise DataError(
            f"The fit has no estimate for rows of {frame.origin} such as "
            f"{str(row.to_pylist()[0])[:200]}: its warnings name the levels. {_POLICIES}"
        )
    return unseen


def _predictor_covariance(fitted: Fitted, matrix: Matrix) -> Array:
    """(outputs, outputs, rows)."""
    outputs, width = fitted.outputs, fitted.encoding.width
    blocks = fitted.covariance[: fitted.size, : fitted.size].reshape(outputs, width, outputs, width)
    identity, step = matrix.spread(np.eye(width)), max(1, _CHUNK_VALUES // width)
    result = np.empty((outputs, outputs, matrix.rows))
    for start in range(0, matrix.rows, step):
        rows = slice(start, start + step)
        columns = matrix.take(rows).times(identity)
        for j, k in itertools.combinations_with_replacement(range(outputs), 2):
            products = np.einsum("ir,ir->r", columns, blocks[j, :, k] @ columns)
            result[j, k, rows] = result[k, j, rows] = products
    return result


def _margin(variance: Array, level: float) -> Array:
    return scipy.special.ndtri((1 + level) / 2) * np.sqrt(np.maximum(variance, 0))


def _single(
    fitted: Fitted, matrix: Matrix, eta: Array, possible: Array | None, options: PredictOptions
) -> Array:
    values = eta[None]
    if options.interval:
        margin = _margin(_predictor_covariance(fitted, matrix)[0, 0], options.interval)
        values = np.array([eta, eta - margin, eta + margin])
    binary = fitted.family.is_binary
    if options.scale == "mean":
        means = (fitted.family.mean(row[None]) for row in values)
        values = np.array([np.atleast_2d(mean)[-1] for mean in means])
    if possible is not None:
        never, always = ~possible[-1], ~possible[0] & binary
        values[0, never], values[0, always] = (
            (0, 1) if options.scale == "mean" else (-np.inf, np.inf)
        )
        values[1:, never | always] = np.nan
    return values


def _multinomial(
    fitted: Fitted, matrix: Matrix, eta: Array, possible: Array | None, options: PredictOptions
) -> Array:
    logits = np.vstack([np.zeros(matrix.rows), eta])
    if possible is not None:
        logits[~possible] = -np.inf
    with np.errstate(invalid="ignore", divide="ignore"):
        by_link = options.scale == "link"
        values = logits[1:] - logits[0] if by_link else scipy.special.softmax(logits, axis=0)
        if not options.interval:
            return values
        covariance = _predictor_covariance(fitted, matrix)
        if by_link:
            centre, variance = values, np.einsum("jjr->jr", covariance)
        else:
            # The delta method on each class's own log-odds keeps its limits within (0, 1).
            centre, variance = np.empty_like(values), np.empty_like(values)
            for k in range(len(values)):
                others = np.where(np.arange(len(values))[:, None] == k, -np.inf, logits)
                centre[k] = logits[k] - scipy.special.logsumexp(others, axis=0)
                gradient = -scipy.special.softmax(others, axis=0)
                gradient[k] = 1
                variance[k] = np.einsum("jr,jkr,kr->r", gradient[1:], covariance, gradient[1:])
        margin = np.where(np.isfinite(centre), _margin(variance, options.interval), np.nan)
        limits = np.vstack([centre - margin, centre + margin])
    return np.vstack([values, limits if by_link else scipy.special.expit(limits)])
