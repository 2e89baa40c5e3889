"""One look for all figures: colour tells the estimator, and line style the design."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, MaxNLocator

ESTIMATORS = {
    "mscle": ("MSCLE", "#0072b2"),
    "ipw": ("IPW", "#d55e00"),
    "naive": ("naive", "#808080"),
    "refined": ("refined", "#009e73"),
}
_DESIGNS = {
    "l-optimal": ("GN", "-", "o"),
    "lus": ("LUS", "--", "s"),
    "uniform": ("uniform", ":", "^"),
}
_LABELS = {"mse": "MSE", "sampled": "mean subsample size", "shift": "shift of the pilot, λ"}


class _PlainLog(LogFormatter):
    """Labels the ticks that matplotlib would, as 0.03 instead of 3e-02."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}" if super().__call__(x, pos) else ""


def grid(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    """A figure and its (rows, columns) axes."""
    size = (max(2.7 * columns, 6.5), 2.2 * rows + 0.9)
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
        panel.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    return figure, axes


def log_scale(panel: Axes) -> None:
    panel.set_yscale("log")
    panel.yaxis.set_major_formatter(_PlainLog())
    panel.yaxis.set_minor_formatter(_PlainLog(minor_thresholds=(1.5, 0.6)))


def curve(panel: Axes, rows: pd.DataFrame, x: str, y: str, **style: Any) -> None:
    """Column y against column x, with bars of one standard error."""
    rows = rows.sort_values(x)
    panel.errorbar(rows[x], rows[y], rows[f"{y}_se"], markersize=3, linewidth=1.1, **style)
    panel.set_xlabel(_LABELS.get(x, x))


def method_curves(panel: Axes, table: pd.DataFrame, x: str, y: str) -> None:
    """A curve for each design and estimator, on a log scale."""
    for (design, estimator), rows in table.groupby(["design", "estimator"], sort=False):
        (name, colour), (design_name, line, marker) = ESTIMATORS[estimator], _DESIGNS[design]
        label = design_name if design == "uniform" else f"{name}, {design_name}"
        curve(panel, rows, x, y, label=label, color=colour, linestyle=line, marker=marker)
    panel.set_ylabel(_LABELS.get(y, y.replace("_", " ")))
    log_scale(panel)


def add_legend(figure: Figure) -> Figure:
    entries: dict[str, Artist] = {}
    for panel in figure.axes:
        handles, labels = panel.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    figure.legend(
        entries.values(),
        list(entries),
        loc="outside lower center",
        ncols=int(figure.get_figwidth() / 1.5),
        frameon=False,
        fontsize="small",
    )
    return figure


def comparison(table: pd.DataFrame, by: str, x: str, measures: Sequence[str]) -> Figure:
    """A column of panels for each value of `by`, and a row for each measure."""
    groups = table.groupby(by, sort=False)
    figure, axes = grid(len(measures), len(groups))
    for column, (title, rows) in zip(axes.T, groups, strict=True):
        column[0].set_title(title, fontsize="medium")
        for panel, measure in zip(column, measures, strict=True):
            if measure == "estimated_variance":
                _calibration(panel, rows, x)
            else:
                method_curves(panel, rows, x, measure)
    for panel in axes[:-1].flat:
        panel.set_xlabel("")
    for panel in axes[:, 1:].flat:
        panel.set_ylabel("")
    return add_legend(figure)


def _calibration(panel: Axes, table: pd.DataFrame, x: str) -> None:
    mscle = table[table["estimator"] == "mscle"]
    method_curves(panel, mscle, x, "variance")
    panel.plot(
        mscle[x], mscle["estimated_variance"], "kx", markersize=5, label="mean estimated variance"
    )
    panel.set_ylabel("MSCLE's variance")
