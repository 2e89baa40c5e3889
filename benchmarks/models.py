"""Weights, Tweedie amounts, clusters, the design mspe and penalties, each against a full fit.

Usage: python -m benchmarks.models [PART ...] [--seeds 5] [--data DIR]. `penalty` needs glum.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import special

import dask_mscle as dm
from benchmarks.accuracy import distance
from benchmarks.processes import run_fit
from benchmarks.support import quietly
from benchmarks.workloads import Workload

TERMS = "x + z + C(region)"
CLUSTERS = (50, 10_000, 5_000_000)


def _policies(random: np.random.Generator, rows: int) -> pa.Table:
    x, z, region = (
        random.normal(size=rows),
        random.exponential(size=rows),
        random.integers(20, size=rows),
    )
    eta = 0.5 * x - 0.3 * z + np.sin(region) / 3
    columns = {"x": x, "z": z, "region": region, "w": random.lognormal(0, 2, rows)}
    columns["y"] = random.logistic(size=rows) < eta - 1
    columns["amount"] = random.gamma(2 * random.poisson(0.06 * np.exp(eta)), 500)
    for count in CLUSTERS:
        # A cluster has its own level, and its own slope in x.
        user = random.integers(count, size=rows)
        shift = np.sin(user * 12.9898) + np.sin(user * 78.233) * x / 2
        columns |= {f"user{count}": user, f"y{count}": random.logistic(size=rows) < eta + shift}
    return pa.table(columns)


POLICIES = Workload("policies", 10_000_000, "binomial", _policies, f"y ~ {TERMS}")


def weights(data: Path, seeds: int) -> Iterator[str]:
    cases: dict[str, tuple[str, dict[str, Any]]] = {
        "logistic": ("y", {"family": "binomial"}),
        "logistic, lognormal weights": ("y", {"family": "binomial", "weights": "w"}),
        "Tweedie, 95% zeros": ("amount", {"family": "tweedie", "power": 1.5}),
        "the same with those weights": (
            "amount",
            {"family": "tweedie", "power": 1.5, "weights": "w"},
        ),
    }
    for name, (response, options) in cases.items():
        model = POLICIES.folder(data), f"{response} ~ {TERMS}"
        full = dm.fit(*model, estimator="exact", **options)
        fits = [dm.fit(*model, estimator="refined", seed=seed, **options) for seed in range(seeds)]
        yield f"{name}: distance {np.mean([distance(fit, full) for fit in fits]):.2g}"


def clusters(data: Path, seeds: int) -> Iterator[str]:
    for count in CLUSTERS:
        model = Workload("", 0, "binomial", _policies, f"y{count} ~ {TERMS}")

        def fit(*flags: object, model: Workload = model, count: int = count) -> tuple[Any, float]:
            done = run_fit(model, POLICIES.folder(data), "--groups", f"user{count}", *flags)
            return np.array([c["std_error"] for c in done.output["coefficients"]]), done.megabytes

        full = fit("--estimator", "exact")[0]
        runs = [fit("--estimator", "refined", "--seed", seed) for seed in range(seeds)]
        worst = max(np.abs(errors / full - 1).max() for errors, _ in runs)
        yield f"{count:,} clusters: errors within {worst:.1%}, {max(m for _, m in runs):.0f} MB"


def cluster_coverage(data: Path, seeds: int) -> Iterator[str]:
    hits = []
    for seed in range(120 * seeds):
        random = np.random.default_rng(seed)
        user = random.integers(400, size=20_000)
        treated, taste = random.random(400)[user] < 0.5, random.normal(0, 0.5, 400)[user]
        table = pa.table({"y": random.normal(taste, 1), "treated": treated * 1.0, "user": user})
        options = {"family": "gaussian", "n": 2000, "groups": "user", "scheduler": "sync"}
        sample = dm.subsample(table, "y ~ treated", seed=seed, **options)
        fits = [quietly(sample.fit, name) for name in ("mscle", "ipw", "refined")]
        fits.append(quietly(sample.fit, "refined", covariance="model"))
        hits.append([abs(fit.tvalues["treated"]) < 1.96 for fit in fits])
    for name, rate in zip(
        ("mscle", "ipw", "refined", "unclustered"), np.mean(hits, 0), strict=True
    ):
        yield f"{name}: {rate:.1%} of {len(hits)} intervals cover"


def mspe(data: Path, seeds: int) -> Iterator[str]:
    """Three classes and t3 covariates; n times the squared error of predicted probabilities."""
    slopes, n = np.array([[0, 0, 0], [1, 1, 1], [2, 2, 2]]) / 2, 2000
    designs = ("mspe", "auto", "l-optimal", "a-optimal", "lcc", "lus", "uniform")
    errors = np.empty((30 * seeds, len(designs), 2))
    for seed, found in enumerate(errors):
        random = np.random.default_rng(seed)
        x = random.multivariate_normal(np.zeros(3), 0.5 + np.eye(3) / 2, 50_000).T
        x /= np.sqrt(random.chisquare(3, x.shape[1]) / 3)
        frame = pd.DataFrame(x.T, columns=["a", "b", "c"])
        frame["y"] = (slopes @ x + random.gumbel(size=x.shape)).argmax(axis=0)
        truth = special.softmax(slopes @ x[:, :5000], axis=0).T
        for design, out in zip(designs, found, strict=True):
            options = {"design": design, "n": n, "seed": seed, "scheduler": "sync"}
            sample = quietly(dm.subsample, frame, "y ~ .", family="multinomial", **options)
            for index, estimator in enumerate(("mscle", "ipw")):
                predicted = quietly(sample.fit, estimator).predict(frame[:5000]).to_numpy()
                out[index] = n * np.mean(np.sum((predicted - truth) ** 2, axis=1))
    means, spreads = errors.mean(axis=0), errors.std(axis=0) / np.sqrt(len(errors))
    for design, mean, spread in zip(designs, means, spreads, strict=True):
        mscle, ipw = (f"{m:.2f} ± {s:.2f}" for m, s in zip(mean, spread, strict=True))
        yield f"{design}: mscle {mscle}, ipw {ipw}"


def penalty(data: Path, seeds: int) -> Iterator[str]:
    from glum import GeneralizedLinearRegressor

    random, rows, shares = np.random.default_rng(0), 2_500_000, 1 / np.arange(1, 2001)
    level, x = random.choice(2000, rows, p=shares / shares.sum()), random.normal(size=rows)
    y = random.poisson(np.exp(-2 + x / 2 + random.normal(0, 0.5, 2000)[level]))
    frame = pd.DataFrame({"x": x, "shop": pd.Categorical(level), "y": y})
    train, held = frame[500_000:], frame[:500_000]

    def deviance(mean: Any) -> float:
        return 2 * float(np.sum(special.xlogy(held.y, held.y / mean) - held.y + mean))

    for settings in ({"penalty": 2e-6, "l1_ratio": 0}, {"penalty": 2e-6, "l1_ratio": 0.5}):
        peer = GeneralizedLinearRegressor(
            family="poisson",
            alpha=settings["penalty"],
            l1_ratio=settings["l1_ratio"],
            drop_first=True,
        )
        theirs = deviance(peer.fit(train[["x", "shop"]], train.y).predict(held[["x", "shop"]]))
        options = {"family": "poisson", "estimator": "refined", **settings}
        ours = deviance(quietly(dm.fit, train, "y ~ x + C(shop)", **options).predict(held))
        yield f"{settings}: held-out deviance {ours / theirs - 1:+.4%} against glum's"


def main() -> None:
    parts = {part.__name__: part for part in (clusters, weights, cluster_coverage, mspe, penalty)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}; default: all")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--data", type=Path, default=Path("out/lakes"))
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        for line in parts[name](arguments.data, arguments.seeds):
            print(line, flush=True)


if __name__ == "__main__":
    main()
