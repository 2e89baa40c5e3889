"""What every experiment's command shares: its flags, and how it writes its results."""

from __future__ import annotations

import argparse
import signal
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure
from tqdm import tqdm

PAPER_REPETITIONS = 1_000
PAPER_ROWS = 1_000_000
PAPER_SIZES = (500, 1_000, 1_500, 2_000)


def count(text: str) -> int:
    """A positive whole number, which may be written as 1e5."""
    value = float(text)
    if value < 1 or not value.is_integer():
        raise argparse.ArgumentTypeError(f"should be a whole number from 1 up; got {text}")
    return int(value)


def experiment_parser(
    description: str,
    *,
    repetitions: int = PAPER_REPETITIONS,
    rows: int | None = None,
    sizes: Sequence[int] = (),
    laws: Iterable[str] = (),
) -> argparse.ArgumentParser:
    """The keywords are defaults; `rows`, `sizes` and `laws` become flags only if given."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--seed", type=int, default=0, help="the same seed gives the same table")
    parser.add_argument("--repetitions", type=count, default=repetitions, help="of each setting")
    parser.add_argument("--out", type=Path, default=Path("out/paper"), help="folder for results")
    if rows:
        parser.add_argument("--rows", type=count, default=rows, help="N, the full data's size")
    if sizes:
        parser.add_argument("--sizes", type=count, nargs="+", default=sizes, help="values of n")
    if laws := list(laws):
        parser.add_argument("--laws", nargs="+", choices=laws, default=laws, help="of covariates")
    return parser


def repetitions(args: argparse.Namespace) -> Iterator[int]:
    """The repetitions' numbers, with a progress bar on a terminal.

    Runs take hours at the paper's sizes. So Ctrl-C makes the current repetition the last, and the
    results are those of a shorter run. A second Ctrl-C stops at once.
    """
    interrupted, previous = False, signal.getsignal(signal.SIGINT)

    def finish(*_: object) -> None:
        nonlocal interrupted
        interrupted = True
        signal.signal(signal.SIGINT, previous)

    signal.signal(signal.SIGINT, finish)
    try:
        for repetition in tqdm(range(args.repetitions), unit="repetition", disable=None):
            yield repetition
            if interrupted:
                print(f"Interrupted after {repetition + 1} repetitions")
                return
    finally:
        signal.signal(signal.SIGINT, previous)


def publish(folder: Path, name: str, table: pd.DataFrame, figure: Figure) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    table.to_csv(folder / f"{name}.csv", index=False, float_format="%.6g")
    figure.savefig(folder / f"{name}.png", dpi=90)
    print(f"Wrote {name}.csv and {name}.png in {folder}")
    if "failed" in table and table["failed"].any():
        print(f"{table['failed'].sum()} fits failed: see the columns failed and first_failure")
