"""What a subsample and a fit both record about the run that made them."""

from __future__ import annotations

import contextlib
import copy
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from dask_mscle.errors import DataError, MscleError, MscleWarning, Notice
from dask_mscle.formula.values import Level

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class RowCounts:
    """`read` is the sum of the others but `sampled`; row groups that a filter rules out count."""

    read: int
    filtered_out: int
    dropped_missing: int
    used: int
    sampled: int
    zero_weight: int = 0


@dataclass(frozen=True)
class Record:
    rows: RowCounts
    warnings: tuple[Notice, ...]
    skipped_files: tuple[str, ...]
    seconds: dict[str, float]
    provenance: dict[str, Any]

    def to_json(self) -> dict[str, Any]:
        return {
            "rows": {k: n for k, n in asdict(self.rows).items() if n or k != "zero_weight"},
            "warnings": [asdict(notice) for notice in self.warnings],
            "skipped_files": list(self.skipped_files),
            "seconds": {stage: round(taken, 4) for stage, taken in self.seconds.items()},
            "provenance": self.provenance,
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Record:
        return cls(
            RowCounts(**stored["rows"]),
            tuple(Notice(**notice) for notice in stored["warnings"]),
            tuple(stored["skipped_files"]),
            stored["seconds"],
            stored["provenance"],
        )


class Recorded:
    """The public view of a record."""

    _run: Record

    @property
    def _record(self) -> Record:
        """With all warnings, which may take time to find."""
        return self._run

    def _level_counts(self) -> tuple[list[dict[str, Any]], tuple[Level, ...]]:
        """Entries as in a fit's file, and the classes in the model's order."""
        raise NotImplementedError

    @property
    def rows(self) -> RowCounts:
        """How many rows each stage saw.

        Returns
        -------
        RowCounts
            Rows `read`, `filtered_out`, `dropped_missing`, `zero_weight`, `used` and `sampled`.
            The first is the sum of the next four.

        Examples
        --------
        >>> fit.rows.used
        200000
        """
        return self._run.rows

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """What needs a second look.

        Returns
        -------
        tuple of Notice
            Each has a stable `code` and a `message`.

        Examples
        --------
        >>> [notice.code for notice in fit.warnings]
        []
        """
        return self._record.warnings

    @property
    def skipped_files(self) -> tuple[str, ...]:
        """Damaged files that `skip_damaged` left out.

        Returns
        -------
        tuple of str
            Their names, sorted.

        Examples
        --------
        >>> fit.skipped_files
        ()
        """
        return self._run.skipped_files

    @property
    def seconds(self) -> dict[str, float]:
        """Wall time by stage.

        Returns
        -------
        dict
            Seconds under names such as "pilot" and "scan".

        Examples
        --------
        >>> fit.seconds["scan"] > 0
        True
        """
        return dict(self._run.seconds)

    @property
    def provenance(self) -> dict[str, Any]:
        """How the result was made.

        Returns
        -------
        dict
            The package's `version`, the `options`, the `seed`, a `fingerprint` of the files' names,
            sizes and versions, any `table_version`, and the types of the `partition_keys`.

        Examples
        --------
        >>> dm.fit(frame, **fit.provenance["options"]).rows == fit.rows
        True
        """
        return copy.deepcopy(self._run.provenance)

    @property
    def level_counts(self) -> pd.DataFrame:
        """The rows and events of each category's levels, in the lake and in the subsample.

        Returns
        -------
        pandas.DataFrame
            By term and level: `rows`, `events`, `sampled_rows` and `sampled_events`. An event is
            a row that is not of the baseline class, or whose count is above zero. A multinomial
            also has `rows_<class>` and `sampled_<class>`, with `_` added to a name that is taken.
            What is not known is missing.

        Examples
        --------
        >>> bands = dm.fit(frame, "y ~ C(x > 0)", family="binomial", n=20_000)
        >>> print(bands.level_counts["rows"].sum())
        200000
        """
        import pandas as pd

        entries, classes = self._level_counts()
        columns = ["term", "level", "rows", "events", "sampled_rows", "sampled_events"]
        table = pd.DataFrame(entries, columns=columns)
        table["level"] = pd.Series([entry["level"] for entry in entries], dtype=object)
        for key, prefix in (("by_class", "rows"), ("sampled_by_class", "sampled")):
            for place, label in enumerate(classes if entries and key in entries[0] else ()):
                name = f"{prefix}_{label}"
                while name in table:
                    name += "_"
                table[name] = [entry[key][place] for entry in entries]
        return table.set_index(["term", "level"])


def announce(notices: Iterable[Notice]) -> None:
    """Raise Python warnings that point at the caller of the public function."""
    for notice in notices:
        warnings.warn(f"{notice.code}: {notice.message}", MscleWarning, stacklevel=3)


def check_format(stored: Any, kind: str, newest: int, where: object) -> None:
    if not isinstance(stored, dict) or stored.get("kind") != kind:
        raise DataError(f"{where} is not a {kind} saved by dask-mscle. Check the path.")
    if stored["format_version"] not in range(1, newest + 1):
        raise DataError(
            f"{where} has format version {stored['format_version']}, and this release reads up "
            f"to {newest}. Upgrade dask-mscle."
        )


@contextlib.contextmanager
def opening(kind: str, where: object) -> Iterator[None]:
    """Blame the file for whatever goes wrong while it is parsed."""
    try:
        yield
    except DataError:
        raise
    except MscleError as error:
        raise DataError(f"Cannot open the {kind} {where}: {error}") from None
    except (ValueError, OSError, LookupError, TypeError, AttributeError) as error:
        raise DataError(
            f"{where} is damaged, or is not a {kind} saved by dask-mscle "
            f"({type(error).__name__}: {str(error)[:100]}). Check the path, or write it again."
        ) from None
