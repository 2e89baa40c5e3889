"""The running total of a scan's parts, stored or new, and whether it holds enough rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dask_mscle.model.sums import Tally
from dask_mscle.sampling.checkpoints import Part
from dask_mscle.sampling.scan.result import ScanResult, Target
from dask_mscle.sampling.scan.scanner import Scanner


class Total:
    """The merge of all parts so far, and a tally of the files that arrived with this listing."""

    def __init__(self, scanner: Scanner, arrival: str | None) -> None:
        self.new = Tally()
        self._scanner, self._arrival = scanner, arrival
        self._results = [ScanResult(Tally(), scale=scanner.pilot.fixed_scale or np.inf)]
        self._waiting_rows = 0

    def add(self, part: Part) -> None:
        result = part.result
        # A result that dropped no row is complete at any scale.
        self._results.append(result if result.rest else replace(result, scale=np.inf, even=np.inf))
        if self._arrival is not None and part.lake == self._arrival:
            self.new.merge(result.tally)
        # Each merge copies about n rows, and years of daily parts hold few each.
        self._waiting_rows += 0 if result.rows is None else len(result.rows)
        if self._waiting_rows > self._scanner.target.n:
            self.merged()

    def merged(self) -> ScanResult:
        if len(self._results) > 1:
            self._results, self._waiting_rows = [self._scanner.merge(self._results)], 0
        return self._results[0]


def shortage(merged: ScanResult, target: Target) -> tuple[float, float] | None:
    """The `scale` and `even` that the rows should have been held at, if they were held at less."""
    if target.fixed or merged.scale == np.inf:
        return None
    even, size = target.n / max(merged.tally.rows.used, 1), merged.expected_size()
    enough = 1 - 1e-9
    if size > target.n * enough and (not target.uniform_share or merged.even > even * enough):
        return None
    return merged.scale * target.n / size * 1.05, even * 1.05
