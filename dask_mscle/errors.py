"""The errors and the warning that the package raises on purpose."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from dataclasses import dataclass


class MscleError(Exception):
    """Base of every deliberate error. Its message names the cause and the fix.

    Examples
    --------
    >>> import dask_mscle as dm
    >>> try:
    ...     dm.load_fit("absent.json")
    ... except dm.MscleError as error:
    ...     print(type(error).__name__)
    DataError
    """


class UsageError(MscleError, ValueError):
    """An option, formula or job file is wrong whatever the data. Exit status 2.

    Examples
    --------
    >>> import dask_mscle as dm
    >>> try:
    ...     dm.fit("lake", "y ~ x", famly="binomial")
    ... except dm.UsageError as error:
    ...     print(error)
    There is no option 'famly' here. Did you mean 'family'?
    """


class DataError(MscleError, ValueError):
    """The data cannot be read, or does not suit the model. Exit status 1.

    Examples
    --------
    >>> import pandas as pd, dask_mscle as dm
    >>> frame = pd.DataFrame({"x": [0, 0, 1, 1, 2, 2], "y": [0, 1, 1, 2, 2, 3]})
    >>> try:
    ...     dm.fit(frame, "y ~ x", family="gamma")
    ... except dm.DataError as error:
    ...     print("needs numbers above 0" in str(error))
    True
    """


class FitError(MscleError):
    """The estimate does not exist or was not found. Exit status 1.

    Examples
    --------
    >>> import pandas as pd, dask_mscle as dm
    >>> frame = pd.DataFrame({"x": [0, 0, 1, 1, 2, 2], "y": [0, 1, 1, 2, 2, 3]})
    >>> try:
    ...     dm.fit(frame, "I(x > 0) ~ x", family="binomial")
    ... except dm.FitError as error:
    ...     print("x separates the classes")
    x separates the classes
    """


class RunError(MscleError):
    """The cluster, the state or an output location failed. Exit status 1.

    Examples
    --------
    >>> import pandas as pd, dask_mscle as dm
    >>> frame = pd.DataFrame({"x": [0, 0, 1, 1, 2, 2], "y": [0, 1, 1, 2, 2, 3]})
    >>> fit = dm.fit(frame, "y ~ x", family="gaussian")
    >>> fit.save("fit.json")
    >>> try:
    ...     fit.save("fit.json/copy.json")
    ... except dm.RunError as error:
    ...     print("a file is not a folder")
    a file is not a folder
    """


class MscleWarning(UserWarning):
    """A result was produced, but needs a second look.

    Examples
    --------
    >>> import pandas as pd, dask_mscle as dm
    >>> frame = pd.DataFrame({"x": [0, 0, 1, 1, 2, 2], "y": [0, 1, 1, 2, 2, 3]})
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=dm.MscleWarning):
    ...     dm.fit(frame, "y ~ x", family="gaussian").exponentiated()
    Traceback (most recent call last):
    dask_mscle.errors.MscleWarning: not_a_ratio: Under the identity link ...
    """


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


def printable(text: str) -> str:
    """With control characters escaped, so that names from the data cannot steer a display."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def listing(items: Iterable[object], most: int = 6) -> str:
    """Join items for a message, cutting a long list short."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more
