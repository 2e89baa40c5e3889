"""The errors and the warning that the package raises on purpose."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from dataclasses import dataclass


class MscleError(Exception):
    """Base of every deliberate error. Its message names the cause and the fix."""


class UsageError(MscleError, ValueError):
    """An option, formula or job file is wrong whatever the data. Exit status 2."""


class DataError(MscleError, ValueError):
    """The data cannot be read, or does not suit the model. Exit status 1."""


class FitError(MscleError):
    """The estimate does not exist or was not found. Exit status 1."""


class RunError(MscleError):
    """The cluster, the state or an output location failed. Exit status 1."""


class MscleWarning(UserWarning):
    """A result was produced, but needs a second look."""


@dataclass(frozen=True)
class Notice:
    """A warning as a result stores it: a stable code for programs, a message for people."""

    code: str
    message: str


def did_you_mean(name: str, choices: Iterable[str]) -> str:
    """Return a sentence, with a leading space, that suggests the nearest choice, or ""."""
    folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(name.casefold(), folded, n=1)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def listing(items: Iterable[object], most: int = 6) -> str:
    """Join items for a message, cutting a long list short."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more
