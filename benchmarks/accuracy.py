"""Distance from the full-data fit on real data, at n = 20,000 with default options.

Usage: python -m benchmarks.accuracy [--covertype FILE] [--seeds 20]. Prints a Markdown table.
The distance is squared, per coefficient, in units of the full fit's sandwich variance.
"""

from __future__ import annotations

import argparse
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

import dask_mscle as dm
from benchmarks.support import codes, flat, quietly
from pipelines import flights


def distance(fit: dm.Fit, full: dm.Fit) -> float:
    return distance_of(flat(fit.params), full)


def distance_of(estimates: np.ndarray, full: dm.Fit) -> float:
    difference = estimates - flat(full.params)
    known = ~np.isnan(flat(full.params))
    difference, covariance = difference[known], full.cov_params().to_numpy()[known][:, known]
    return float(difference @ np.linalg.solve(covariance, difference)) / len(difference)


def table_row(name: str, source: Path, formula: str, family: str, seeds: int) -> list[str]:
    # With every row kept this is the ordinary maximum likelihood fit.
    full = dm.fit(source, formula, family=family, n=10**6, estimator="naive")
    found: dict[str, list[Any]] = defaultdict(list)
    for seed in range(seeds):
        sample = dm.subsample(source, formula, family=family, n=20_000, seed=seed)
        fits = {name: quietly(sample.fit, name) for name in ("ipw", "mscle", "refined")}
        for estimator, fit in fits.items():
            found[estimator].append(distance(fit, full))
        found["excess"].append(fits["refined"].excess or np.nan)
        found["warned"].append("model_mismatch" in codes(fits["mscle"]))
        z = (flat(fits["mscle"].params) - flat(full.params)) / flat(fits["mscle"].bse)
        found["z"].append(np.sqrt(np.mean(z**2)))
    refined = found["refined"]
    return [
        name,
        *(f"{np.mean(found[estimator]):.4g}" for estimator in ("ipw", "mscle")),
        f"{np.mean(refined):.3f} / {np.median(refined):.3f} / {np.max(refined):.3f}",
        f"{np.mean(found['excess']):.3f}",
        f"{sum(found['warned'])} of {seeds}",
        f"{np.mean(found['z']):.2f} / {np.max(found['z']):.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--covertype", type=Path, help="its ten numeric columns and Cover_Type")
    parser.add_argument("--seeds", type=int, default=20)
    arguments = parser.parse_args()
    print(
        "| data | ipw | mscle | refined: mean / median / worst | its reported excess | check warns "
        "| mscle's RMS z: mean / worst |\n" + "| --- " * 7 + "|"
    )
    with tempfile.TemporaryDirectory() as folder:
        flights.write_lake(lake := Path(folder))
        cases = [
            ("flights, late by over 15 min, logistic", lake, flights.LATENESS, "binomial"),
            ("flights, quarter-hours late, Poisson", lake, flights.QUARTER_HOURS, "poisson"),
        ]
        if arguments.covertype:
            cases.append(
                ("Covertype, multinomial", arguments.covertype, "Cover_Type ~ .", "multinomial")
            )
        for case in cases:
            print(f"| {' | '.join(table_row(*case, arguments.seeds))} |", flush=True)


if __name__ == "__main__":
    main()
