"""Train LightGBM on a subsample, so that it predicts for the whole population.

The subsample favours surprising rows, so a learner that ignores this is miscalibrated. Adding
log pi(x, late) - log pi(x, on time) to its logit while it trains, and not when it predicts, makes
its loss the sampled conditional likelihood. Needs the extras demo and learner.

python -m pipelines.flights out/flights
python -m pipelines.downstream_learner out/flights out/learner
"""

from __future__ import annotations

import argparse
import json
from pathlib import Path

import lightgbm
import numpy as np
import pandas as pd

import dask_mscle as dm
from pipelines.flights import LATENESS

FEATURES = ["carrier", "origin", "dest", "month", "hour", "distance"]
TRAINING, HELD_OUT = "flight % 5 != 0", "flight % 5 == 0"
SETTINGS = {
    "objective": "binary",
    "learning_rate": 0.1,
    "num_leaves": 15,
    "num_threads": 1,
    "verbose": -1,
}


def features(frame: pd.DataFrame) -> pd.DataFrame:
    categories = dict.fromkeys(["carrier", "origin", "dest"], "category")
    return frame[FEATURES].astype({"month": int, **categories})


def train(frame: pd.DataFrame, offsets: np.ndarray | None) -> lightgbm.Booster:
    rows = lightgbm.Dataset(features(frame), frame.arr_delay > 15, init_score=offsets)
    return lightgbm.train(SETTINGS, rows, num_boost_round=80)


def evaluate(model: lightgbm.Booster, frame: pd.DataFrame) -> dict[str, float]:
    predicted = np.asarray(model.predict(features(frame), num_threads=1))
    likelihoods = np.where(frame.arr_delay > 15, predicted, 1 - predicted)
    return {"log_loss": -np.log(likelihoods).mean(), "predicted_late": predicted.mean()}


def run(lake: Path, out: Path) -> dict[str, dict[str, float]]:
    """Save the subsample and the model; return its scores on flights that it has not seen."""
    sample = dm.subsample(
        lake, LATENESS, family="binomial", n=20_000, filter=TRAINING, keep=["dest"]
    )
    sample.save(out / "sample.parquet")

    # From here on the learner needs only this plain Parquet file.
    frame = pd.read_parquet(out / "sample.parquet")
    offsets = frame.mscle_log_probability_True - frame.mscle_log_probability_False
    model = train(frame, offsets.to_numpy())
    model.save_model(out / "model.txt")

    held_out = pd.read_parquet(lake, columns=[*FEATURES, "flight", "arr_delay"])
    held_out = held_out.query(HELD_OUT).dropna()
    return {
        "held_out": {"rows": len(held_out), "late": (held_out.arr_delay > 15).mean()},
        "with_offsets": evaluate(model, held_out),
        "without_offsets": evaluate(train(frame, None), held_out),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("lake", type=Path)
    parser.add_argument("out", type=Path)
    arguments = parser.parse_args()
    print(json.dumps(run(arguments.lake, arguments.out), indent=1))
