"""Small plots, as the coordinates of their marks."""

from __future__ import annotations

import math
import statistics
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field

from dask_mscle.errors import printable
from dask_mscle.results.normal import quantile

ALPHA = 0.05
QUANTILE = quantile(ALPHA)
FAR = 3.0  # standard errors

_WIDTH, _HEIGHT, _TOP, _BOTTOM, _RIGHT = 300, 200, 8, 34, 16
_ROW, _WIDEST_LABEL, _WIDEST_NAME = 15, 120, 170
# Positive values that span more than this ratio get a logarithmic axis.
_LOG_RATIO = 100

Point = tuple[float, float]


def signed(text: str) -> str:
    return text.replace("-", "\N{MINUS SIGN}")


def brief(value: float) -> str:
    return signed(f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.3g}")


@dataclass(frozen=True)
class Comparison:
    """What was observed in one bin, its standard error, and what the model expects there."""

    name: str
    observed: float
    expected: float
    error: float = 0.0

    @property
    def distance(self) -> float:
        return abs(self.observed - self.expected) / self.error if self.error else 0.0

    @property
    def limits(self) -> Point:
        return self.observed - QUANTILE * self.error, self.observed + QUANTILE * self.error

    def __str__(self) -> str:
        return f"{self.name}: observed {brief(self.observed)}, model {brief(self.expected)}"


@dataclass(frozen=True)
class _Axis:
    low: float
    high: float
    is_log: bool

    @classmethod
    def over(cls, values: Sequence[float], margin: float = 0.0, may_log: bool = True) -> _Axis:
        low, high = min(values), max(values)
        if may_log and 0 < low * _LOG_RATIO < high:
            return cls(math.log10(low) - 0.15, math.log10(high) + 0.15, True)
        margin = max(margin + 0.05 * (high - low), 1e-9 * abs(high)) if high > low else margin
        margin = margin or abs(high) / 10 or 1.0
        return cls(low - margin, high + margin, False)

    def place(self, value: float, start: float, end: float) -> float:
        if self.is_log:
            value = math.log10(value) if value > 0 else self.low
        share = min(max((value - self.low) / (self.high - self.low), 0), 1)
        return round(start + (end - start) * share, 1)

    def ticks(self, most: int) -> list[tuple[float, str]]:
        least = (self.high - self.low) / most
        power = 10.0 ** math.floor(math.log10(least))
        step = next(k * power for k in (1, 2, 5, 10, 20) if k * power >= least)
        step = max(step, 1) if self.is_log else step
        steps = range(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        values = [10.0 ** (k * step) if self.is_log else k * step for k in steps]
        return [(value, signed(f"{value:,.11g}")) for value in values]

    def spaced_ticks(self, room: float) -> list[tuple[float, str]]:
        """As many as can stand side by side."""
        for most in (7, 5, 4, 3):
            ticks = self.ticks(most)
            if sum(_width(text) + 24 for _, text in ticks) < room:
                break
        return ticks


@dataclass(frozen=True)
class _Label:
    at: Point
    text: str
    anchor: str


@dataclass(frozen=True)
class _Rule:
    start: Point
    end: Point
    kind: str = "grid"


@dataclass(frozen=True)
class _Dot:
    at: Point
    start: Point
    end: Point
    tip: str
    far: bool


@dataclass
class Plot:
    title: str
    note: str
    height: float = _HEIGHT
    width: float = _WIDTH
    rules: list[_Rule] = field(default_factory=list)
    labels: list[_Label] = field(default_factory=list)
    shapes: list[tuple[str, list[Point]]] = field(default_factory=list)
    dots: list[_Dot] = field(default_factory=list)


class _Frame:
    """Draws a plot's axes, and then turns values into coordinates."""

    def __init__(self, plot: Plot, x: _Axis, name: str, y: _Axis, rows: Sequence[str] = ()) -> None:
        self._x, self._y, self._bottom = x, y, plot.height - _BOTTOM
        y_ticks = [(float(place), _shortened(row, _WIDEST_LABEL)) for place, row in enumerate(rows)]
        y_ticks = y_ticks or y.ticks(6)
        self._left = 8 + max((_width(text) for _, text in y_ticks), default=0)
        right = _WIDTH - _RIGHT
        for value, text in x.spaced_ticks(right - self._left):
            at = self.point(value, y.low)[0]
            plot.rules.append(_Rule((at, _TOP), (at, self._bottom)))
            inside = min(max(at, _width(text) / 2), _WIDTH - _width(text) / 2)
            plot.labels.append(_Label((inside, self._bottom + 14), text, "middle"))
        for value, text in y_ticks:
            at = self.point(x.low, value)[1]
            kind = "grid" if value or rows else "zero"
            plot.rules.append(_Rule((self._left, at), (right, at), kind))
            plot.labels.append(_Label((self._left - 5, at + 4), text, "end"))
        name = _shortened(name, _WIDEST_NAME) + (" (log scale)" if x.is_log else "")
        plot.labels.append(
            _Label(
                (min((self._left + right) / 2, _WIDTH - _width(name) / 2), plot.height - 4),
                name,
                "middle",
            )
        )

    def point(self, x: float, y: float) -> Point:
        return self._x.place(x, self._left, _WIDTH - _RIGHT), self._y.place(y, self._bottom, _TOP)


def _width(text: str) -> float:
    """In pixels, on the high side for a sans-serif font."""

    def of(letter: str) -> float:
        if not letter.isprintable():
            return 8 * len(printable(letter))
        if letter in "MWmw@%" or unicodedata.east_asian_width(letter) in "WFA":
            return 12
        return 4 if letter in ",. " else 7.2 if letter.isdigit() or letter.islower() else 9.3

    return round(sum(map(of, text)), 1)


def _shortened(text: str, widest: float) -> str:
    """With its end, where names that start alike differ."""
    short, kept = text, min(len(text) - 4, int(widest) // 4)
    while _width(short) > widest and kept >= 0:
        short, kept = f"{text[:kept]}\N{HORIZONTAL ELLIPSIS}{text[-4:]}", kept - 1
    return short


def _value_axis(bins: Sequence[Comparison]) -> _Axis:
    """With room for a usual interval; a wild one runs to the edge."""
    values = [value for found in bins for value in (found.observed, found.expected)]
    return _Axis.over(values, QUANTILE * statistics.median(found.error for found in bins))


def along(title: str, note: str, name: str, x: Sequence[float], bins: Sequence[Comparison]) -> Plot:
    """Observed dots and the model's line, against the number `name`."""
    plot = Plot(title, note)
    frame = _Frame(plot, _Axis.over(x), name, _value_axis(bins))
    line = [frame.point(at, found.expected) for at, found in zip(x, bins, strict=True)]
    if len(line) == 1:
        line = [(line[0][0] + side, line[0][1]) for side in (-9, 9)]
    plot.shapes.append(("model", line))
    for at, found in zip(x, bins, strict=True):
        middle, low, high = (frame.point(at, y) for y in (found.observed, *found.limits))
        plot.dots.append(_Dot(middle, low, high, str(found), found.distance > FAR))
    return plot


def across(
    title: str, note: str, name: str, rows: Sequence[str], bins: Sequence[Comparison]
) -> Plot:
    """A row for each bin, with an observed dot and the model's stroke."""
    plot = Plot(title, note, _TOP + _ROW * len(bins) + _BOTTOM)
    frame = _Frame(plot, _value_axis(bins), name, _Axis(len(bins) - 0.5, -0.5, False), rows)
    for row, found in enumerate(bins):
        plot.shapes.append(("model", [frame.point(found.expected, row + k) for k in (-0.4, 0.4)]))
        middle, low, high = (frame.point(x, row) for x in (found.observed, *found.limits))
        plot.dots.append(_Dot(middle, low, high, str(found), found.distance > FAR))
    return plot


def banded(
    title: str, note: str, name: str, x: Sequence[float], y: Sequence[float], error: Sequence[float]
) -> Plot:
    """A curve with its band."""
    plot = Plot(title, note)
    low, high = ([v + k * QUANTILE * e for v, e in zip(y, error, strict=True)] for k in (-1, 1))
    axes = _Axis.over(x, may_log=False), _Axis.over([*low, *high], may_log=False)
    frame = _Frame(plot, axes[0], name, axes[1])
    if any(error):
        outline = [*map(frame.point, x, low), *reversed([*map(frame.point, x, high)])]
        plot.shapes.append(("band", outline))
    plot.shapes.append(("model", [*map(frame.point, x, y)]))
    return plot
