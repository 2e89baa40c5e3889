"""The functions that a formula, offset or filter may call. There are no others."""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_mscle.formula.missing import fill
from dask_mscle.formula.values import TypeMismatch, Value, arrow, choose, floats, is_moment
from dask_mscle.stats.arrays import Array

Learned = dict[str, Any]

_MOST_COLUMNS = 100


def _numeric(function: Callable[..., Array]) -> Callable[..., Array]:
    return lambda *values: function(*(floats(value) for value in values))


def _calendar(function: Callable[[pa.Array], pa.Array]) -> Callable[[Value], Value]:
    def part(value: Value) -> Value:
        if not (isinstance(value, pa.Array) and is_moment(value.type)):
            raise TypeMismatch("a date or timestamp column is needed")
        return function(value.cast(pa.timestamp("s")) if pa.types.is_date(value.type) else value)

    return part


def _is_null(value: Value) -> Value:
    return pc.is_null(arrow(value))


_ONE_NUMBER = (
    "abs ceil cos exp exp2 expm1 floor log log10 log1p log2 round sign sin sqrt square tanh"
)
_MATHEMATICS: dict[str, tuple[int, Callable[..., Value]]] = {
    **{name: (1, _numeric(getattr(np, name))) for name in _ONE_NUMBER.split()},
    **{name: (2, _numeric(getattr(np, name))) for name in ("maximum", "minimum", "power")},
    "clip": (3, _numeric(np.clip)),
    "where": (3, choose),
    "isfinite": (1, lambda value: pa.array(np.isfinite(floats(value)))),
    "isnan": (1, _is_null),
}

# name: (number of arguments, implementation)
PLAIN: dict[str, tuple[int, Callable[..., Value]]] = {
    **_MATHEMATICS,
    **{f"np.{name}": entry for name, entry in _MATHEMATICS.items()},
    "I": (1, lambda value: value),
    "fillna": (2, fill),
    "isnull": (1, _is_null),
    "notnull": (1, lambda value: pc.invert(_is_null(value))),
    "year": (1, _calendar(pc.year)),
    "month": (1, _calendar(pc.month)),
    "day": (1, _calendar(pc.day)),
    "weekday": (1, _calendar(pc.day_of_week)),
    "hour": (1, _calendar(pc.hour)),
}

_CUBIC = ("df", "knots", "lower_bound", "upper_bound", "constraints")
# name: the settings that may follow the data, in order
STATEFUL: dict[str, tuple[str, ...]] = {
    "center": (),
    "scale": ("center", "scale", "ddof"),
    "standardize": ("center", "rescale", "ddof"),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "lower_bound", "upper_bound"),
    "cr": _CUBIC,
    "cc": _CUBIC,
}


def apply_stateful(name: str, x: Array, settings: dict[str, Any], state: Learned) -> Array:
    """Run one of formulaic's transforms, giving (rows,) or (columns, rows).

    An empty `state` is filled, with JSON values only, from `x`; a filled one is replayed.
    """
    from formulaic.transforms import TRANSFORMS

    sizes = [settings.get(key) for key in ("df", "degree")]
    if any(isinstance(size, int | float) and size > _MOST_COLUMNS for size in sizes):
        raise TypeMismatch(f"df and degree go up to {_MOST_COLUMNS}")
    if name == "poly" and settings.get("degree") == 0:
        raise TypeMismatch("the degree must be at least 1")
    if name == "bs":
        # Continuing the end pieces spans the same functions as wider boundary knots would.
        settings = {**settings, "extrapolation": "extend"}
    finite = np.isfinite(x)
    try:
        # A raw polynomial learns nothing, so it comes here for every batch.
        if not state and len(x) and (finite.any() or not settings.get("raw")):
            if (distinct := len(np.unique(x[finite]))) < _values_needed(name, settings):
                raise TypeMismatch(
                    f"the pilot's rows have only {distinct} distinct value(s) to learn it from. "
                    "Use the plain column, C(), poly with raw=True, or give knots and bounds"
                )
            learned: Learned = {}
            TRANSFORMS[name](x[finite], **settings, _state=learned)
            state.update(json.loads(json.dumps(learned, default=lambda array: array.tolist())))
        replayed = {key: _thawed(value) for key, value in state.items()}
        result = TRANSFORMS[name](np.where(finite, x, 0.0), **settings, _state=replayed)
    except (ValueError, TypeError, IndexError, np.linalg.LinAlgError) as error:
        raise TypeMismatch(str(error).rstrip(".")) from None
    columns = np.array(list(result.values())) if isinstance(result, dict) else np.array(result).T
    return np.where(finite, columns, np.nan)


def _values_needed(name: str, settings: dict[str, Any]) -> int:
    if name == "poly":
        return 1 if settings.get("raw") else settings.get("degree", 1) + 1
    if name in ("center", "scale", "standardize"):
        learns_spread = settings.get("scale", settings.get("rescale", name != "center")) is True
        return 2 if learns_spread else 1
    return 1 if {"lower_bound", "upper_bound"} <= set(settings) else 2


def _thawed(value: Any) -> Any:
    if isinstance(value, dict):
        return {int(key): entry for key, entry in value.items()}
    return np.array(value) if isinstance(value, list) else value
