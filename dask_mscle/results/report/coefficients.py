"""The coefficients as rows of intervals, under shared axes."""

from __future__ import annotations

import itertools
import math
import re
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dask_mscle.results.normal import positive_limits
from dask_mscle.results.report.plots import ALPHA, QUANTILE, signed

# Terms share an axis while the smallest still spans one part in this many of it.
_AXIS_RANGE = 10
# A level that reaches this many times further than is usual in its term runs off the axis.
_OUTLIER = 10
_ROWS_PER_AXIS = 20
_HALF_WIDTH = 46  # of the plot, in percent
# Past these, a term and then every class but the first are folded away until asked for.
_MOST_OPEN_LEVELS, _MOST_OPEN_ROWS = 40, 200
_LEVEL = re.compile(r"\[.*?\](?=:|\Z)", re.DOTALL)


@dataclass(frozen=True)
class _Interval:
    estimate: float
    low: float
    high: float

    @property
    def reach(self) -> float:
        return max(abs(self.low), abs(self.high))

    def text(self, value: float) -> str:
        """With enough digits to tell the limits apart."""
        width = self.high - self.low
        digits = math.ceil(math.log10(self.reach / width)) + 3 if width > 0 else 4
        text = f"{value:#.{min(max(digits, 3), 12)}g}".rstrip(".")
        return signed(f"{float(text):.0f}" if "e+" in text and abs(value) < 1e7 else text)


@dataclass(frozen=True)
class _Row:
    name: str
    intervals: tuple[_Interval | None, ...]  # one for each estimator

    @property
    def reach(self) -> float:
        return max((found.reach for found in self.intervals if found), default=0.0)


@dataclass(frozen=True)
class _Panel:
    """Rows under one axis, which runs from -limit to limit."""

    limit: float
    rows: Sequence[_Row]

    def position(self, value: float) -> float:
        return round(50 + _HALF_WIDTH * min(max(value / self.limit, -1), 1), 2)

    @property
    def ticks(self) -> list[tuple[float, str, str]]:
        sides = ((-self.limit, "start"), (0, "middle"), (self.limit, "end"))
        return [(self.position(value), signed(f"{value:g}"), side) for value, side in sides]


@dataclass(frozen=True)
class Section:
    title: str
    panels: list[_Panel]
    folded: bool = False

    @property
    def size(self) -> int:
        return sum(len(panel.rows) for panel in self.panels)


def sections(fits: Sequence[dict[str, Any]]) -> list[Section]:
    """One for each class, for each term with very many levels, and for any dispersion."""
    found: list[Section] = []
    aligned = list(zip(*(fit["coefficients"] for fit in fits), strict=True))
    for label, group in itertools.groupby(aligned, key=lambda entries: entries[0]["class"]):
        rows = [_Row(entries[0]["term"], tuple(map(_interval, entries))) for entries in group]
        title = ""
        if label is not None:
            title = f"{fits[0]['response']} = {label}, against {fits[0]['classes'][0]}"
        terms = _terms(rows)
        short = [row for _, levels in terms if len(levels) <= _MOST_OPEN_LEVELS for row in levels]
        found.append(Section(title, _panels(short), bool(found) and len(aligned) > _MOST_OPEN_ROWS))
        found += [
            Section(f"{name} ({title})" if title else name, _panels(levels), folded=True)
            for name, levels in terms
            if len(levels) > _MOST_OPEN_LEVELS
        ]
    if dispersion := fits[0]["dispersion"]:
        row = _Row(dispersion["name"], tuple(_positive_interval(f["dispersion"]) for f in fits))
        found.append(Section("Dispersion", _panels([row])))
    return [section for section in found if section.panels]


def _terms(rows: Sequence[_Row]) -> list[tuple[str, list[_Row]]]:
    by_name = itertools.groupby(rows, key=lambda row: _LEVEL.sub("", row.name))
    return [(name, list(levels)) for name, levels in by_name]


def _interval(entry: dict[str, Any]) -> _Interval | None:
    if entry["estimate"] is None:
        return None
    margin = QUANTILE * (entry["std_error"] or 0.0)
    return _Interval(entry["estimate"], entry["estimate"] - margin, entry["estimate"] + margin)


def _positive_interval(entry: dict[str, Any]) -> _Interval:
    value, error = entry["estimate"], entry["std_error"]
    limits = positive_limits(value, error, ALPHA) if value and error else (value, value)
    return _Interval(value, *limits)


def _panels(rows: Sequence[_Row]) -> list[_Panel]:
    """Put terms of like size on one axis. The levels of a term always stay together."""
    if len(rows) > 1 and rows[0].name == "Intercept":
        return [*_panels(rows[:1]), *_panels(rows[1:])]
    terms = [levels for _, levels in _terms(rows)]
    reaches = [_reach(levels) for levels in terms]
    limits: dict[int, float] = {}
    limit = math.inf
    for index in sorted(range(len(terms)), key=lambda index: -reaches[index]):
        if not limits or 0 < reaches[index] * _AXIS_RANGE < limit:
            limit = _rounded_up(reaches[index])
        limits[index] = limit
    shared: dict[float, list[_Row]] = {}
    for index, levels in enumerate(terms):
        shared.setdefault(limits[index], []).extend(levels)
    return [
        _Panel(limit, together[start : start + _ROWS_PER_AXIS])
        for limit, together in shared.items()
        for start in range(0, len(together), _ROWS_PER_AXIS)
    ]


def _reach(levels: Sequence[_Row]) -> float:
    reaches = [row.reach for row in levels if row.reach]
    if not reaches:
        return 0.0
    most = _OUTLIER * statistics.median(reaches)
    return max(reach for reach in reaches if reach <= most)


def _rounded_up(value: float) -> float:
    if not value:
        return 1.0
    power = 10.0 ** math.floor(math.log10(value))
    return next(step * power for step in (1, 1.5, 2, 3, 4, 6, 8, 10, 15) if step * power >= value)
