"""MNIST's images (LeCun, Cortes and Burges): from IDX files to a Parquet lake, and back."""

from __future__ import annotations

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

SIDE = 28
_FILE_ROWS = 10_000


def _read_idx(path: Path) -> np.ndarray:
    packed = path.with_suffix(".gz")
    raw = gzip.decompress(packed.read_bytes()) if packed.exists() else path.read_bytes()
    if raw[:3] != b"\0\0\x08":
        raise ValueError(f"{path} is not an IDX file of bytes.")
    shape = np.frombuffer(raw, ">u4", count=raw[3], offset=4)
    return np.frombuffer(raw, np.uint8, offset=4 + shape.nbytes).reshape(shape)


def read_digits(folder: Path, part: str) -> pd.DataFrame:
    """The part "train" or "t10k", as the columns `label` and `image` (784 bytes)."""
    images = _read_idx(folder / f"{part}-images-idx3-ubyte")
    labels = _read_idx(folder / f"{part}-labels-idx1-ubyte")
    return pd.DataFrame({"label": labels.astype(int), "image": [one.tobytes() for one in images]})


def write_lake(digits: pd.DataFrame, folder: Path) -> None:
    table = pa.Table.from_pandas(digits, preserve_index=False)
    for start in range(0, len(table), _FILE_ROWS):
        pq.write_table(table.slice(start, _FILE_ROWS), folder / f"part-{start:06}.parquet")


def pixels(digits: pd.DataFrame) -> np.ndarray:
    """(rows, 1, 28, 28) grey levels from 0 to 1."""
    levels = np.frombuffer(b"".join(digits["image"]), np.uint8)
    return levels.reshape(-1, 1, SIDE, SIDE) / np.float32(255)


def pixel_norms(digits: pd.DataFrame) -> np.ndarray:
    return np.linalg.norm(pixels(digits).reshape(-1, SIDE * SIDE), axis=1)
