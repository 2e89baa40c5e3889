"""What the compiled loop knows of a pilot. It reads the plan's fields by name.

The loop numbers its *columns*: 0 is all ones, then come the numbers (logged, centred, scaled), then
products of two earlier columns. *Cells* are numbered likewise: the categories with the class last,
then the cuts, then pairs of earlier cells. Its coefficients and sums are by *place*: one for each
dense column, then one for each cell of each table.
"""

from __future__ import annotations

from dataclasses import dataclass

from dask_mscle.stats.arrays import Array

TABLED_COUNTS = 2048


@dataclass(frozen=True)
class Plan:
    # For each number: how it is standardised, and the limits of `Watch` and of what is tame.
    center: Array
    scale: Array
    logged: Array
    usual: Array
    base_values: Array
    checked: Array  # the numbers that are held against `usual` one by one
    reach: Array  # for the other dense columns: a square times this is under 1 if it is usual
    # The model.
    products: Array  # (first column, second column)
    dense: Array  # the column of each dense slot
    cuts: int
    cut_parts: Array  # (cut, column)
    pairs: Array  # (first cells, second cells)
    sizes: Array  # of all cells
    blocks: Array  # (cells, column, first place), for each table
    slots: int  # the model's own, which the sums by cluster go by
    model_blocks: Array  # (cells, column, first slot)
    offset_column: int  # 0 for none, as in the next four
    y_column: int
    weight_column: int
    frequency_column: int
    trials_column: int
    table: Array  # by place
    lowest_eta: float
    highest_eta: float
    has_null: bool
    null_intercept: float
    # The family.
    family: str
    has_classes: bool
    has_zeros: bool
    whole: bool
    scales: bool
    pearson: bool
    codes: int  # of outcomes
    precision: float
    alpha: float
    power: float
    shape_scores: Array  # the saturated model's, for each small count
    # The design: a priority is base + weight * score.
    by_norm: bool
    place_weights: Array
    raw_columns: Array  # (center, scale) to undo for each dense slot's part in the norm; or empty
    weight: float
    base: float
    partitions: Array  # (cells, first position in `thin`, whether any is thin)
    thin: Array
    counters: Array  # the same for the joint cells that the census is taken in
    counted_thin: Array
    quota: float
    # The second-order sums.
    share: float
    per_square: float  # turns a squared norm into a leverage; 0 where all rows have 1
    kinds: int
    crossings: Array  # (first block, second block, first position in `Totals.crossed`)
