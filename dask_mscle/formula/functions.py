"""The functions that a formula, offset or filter may call. There are no others."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Callable, Iterator
from functools import partial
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

_BOUNDED_KNOTS = ("knots", "lower_bound", "upper_bound")
# name: what its state must hold. formulaic takes any that is lacking from the rows at hand.
_LEARNED: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("center", "scale", "standardize"), ("center", "scale")),
    "poly": ("alpha", "norms2"),
    "bs": _BOUNDED_KNOTS,
    **dict.fromkeys(("cr", "cc"), (*_BOUNDED_KNOTS, "constraints")),
}


class Unlearned(Exception):
    """A stateful call was to be replayed without all that it learned."""


def learn_stateful(name: str, x: Array, settings: dict[str, Any]) -> Learned:
    """Return what one of formulaic's transforms learns from `x`, as JSON values only."""
    learned: Learned = {}
    if settings.get("raw"):
        return learned
    usable = x[np.isfinite(x)]
    with _transform(name, settings) as transform:
        if (distinct := len(np.unique(usable))) < _values_needed(name, settings):
            raise TypeMismatch(
                f"the pilot's rows have only {distinct} distinct value(s) to learn it from. "
                "Use the plain column, C(), poly with raw=True, or give knots and bounds"
            )
        transform(usable, _state=learned)
        return json.loads(json.dumps(learned, default=lambda array: array.tolist()))


def apply_stateful(name: str, x: Array, settings: dict[str, Any], state: Learned) -> Array:
    """Replay a transform from its `state`, giving (rows,) or (columns, rows)."""
    if not settings.get("raw") and not _is_whole(name, state):
        raise Unlearned(name)
    finite = np.isfinite(x)
    with _transform(name, settings) as transform:
        replayed = {key: _thawed(value) for key, value in state.items()}
        result = transform(np.where(finite, x, 0.0), _state=replayed)
    columns = np.array(list(result.values())) if isinstance(result, dict) else np.array(result).T
    return np.where(finite, columns, np.nan)


def _is_whole(name: str, state: Learned) -> bool:
    # Only poly takes a null for something that is yet to be learned.
    held = [key for key, value in state.items() if value is not None or name != "poly"]
    return set(_LEARNED[name]).issubset(held)


@contextlib.contextmanager
def _transform(name: str, settings: dict[str, Any]) -> Iterator[Callable[..., Any]]:
    """Give formulaic's function with these settings, and raise its errors as `TypeMismatch`."""
    from formulaic.transforms import TRANSFORMS

    sizes = [settings.get(key) for key in ("df", "degree")]
    if any(isinstance(size, int | float) and size > _MOST_COLUMNS for size in sizes):
        raise TypeMismatch(f"df and degree go up to {_MOST_COLUMNS}")
    if name == "poly" and settings.get("degree") == 0:
        raise TypeMismatch("the degree must be at least 1")
    if name == "bs":
        # Continuing the end pieces spans the same functions as wider boundary knots would.
        settings = {**settings, "extrapolation": "extend"}
    try:
        yield partial(TRANSFORMS[name], **settings)
    except (ValueError, TypeError, IndexError, np.linalg.LinAlgError) as error:
        raise TypeMismatch(str(error).rstrip(".")) from None


def _values_needed(name: str, settings: dict[str, Any]) -> int:
    if name == "poly":
        return settings.get("degree", 1) + 1
    if name in ("center", "scale", "standardize"):
        learns_spread = settings.get("scale", settings.get("rescale", name != "center")) is True
        return 2 if learns_spread else 1
    return 1 if {"lower_bound", "upper_bound"} <= set(settings) else 2


def _thawed(value: Any) -> Any:
    if isinstance(value, dict):
        return {int(key): entry for key, entry in value.items()}
    return np.array(value) if isinstance(value, list) else value
