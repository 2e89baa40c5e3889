"""A daily ETL step: land the flights up to DAY in a growing lake, then update the fit.

python -m pipelines.daily_step out/daily 2013-01-31    # the first run reads January
python -m pipelines.daily_step out/daily 2013-02-01    # the next reads one file
"""

from __future__ import annotations

import argparse
import datetime as dt
import subprocess
import sys
from pathlib import Path

import pyarrow.compute as pc
import pyarrow.parquet as pq

from pipelines.flights import load_flights

JOB = Path(__file__).with_suffix(".toml")
FIRST_DAY, LAST_DAY = dt.date(2013, 1, 1), dt.date(2013, 12, 31)


def land(lake: Path, last: dt.date) -> None:
    """Write the days that the lake lacks. Rewriting the others would have them read again."""
    flights = load_flights()
    for offset in range((last - FIRST_DAY).days + 1):
        day = FIRST_DAY + dt.timedelta(offset)
        path = lake / f"date={day}" / "flights.parquet"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            # Under a hidden name until it is whole, so that no run meets half a file.
            draft = path.with_name(".flights.tmp")
            that_day = (pc.field("month") == day.month) & (pc.field("day") == day.day)
            pq.write_table(flights.filter(that_day), draft)
            draft.replace(path)


def step(folder: Path, day: dt.date) -> int:
    """Return the job's exit status."""
    land(folder / "lake", day)
    variables = ["--var", f"folder={folder.resolve()}", "--var", f"day={day}"]
    return subprocess.call([sys.executable, "-m", "dask_mscle", "run", JOB, *variables])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("day", type=dt.date.fromisoformat)
    arguments = parser.parse_args()
    if not FIRST_DAY <= arguments.day <= LAST_DAY:
        parser.error("the flights are those of 2013")
    sys.exit(step(arguments.folder, arguments.day))
