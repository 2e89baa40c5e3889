"""Job files: TOML whose keys are the flags' names, in the tables that the options declare."""

from __future__ import annotations

import codecs
import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dask_mscle.cli.flags import details
from dask_mscle.errors import UsageError, did_you_mean
from dask_mscle.options import FitOptions, nearest_option, our_name

FORMAT_VERSION = 1
_OUTPUTS = ("subsample", "fit", "report")

_TABLES = {
    name: details(field)["section"]
    for name, field in FitOptions.model_fields.items()
    if details(field)["form"] != "python"
} | {"path": "source", "strict": "outputs", **dict.fromkeys(_OUTPUTS, "outputs")}
_PATHS = ("path", "state", "pilot", *_OUTPUTS)
_EXPRESSIONS = ("filter", "formula", "offset", "weights", "frequency", "trials")
_VARIABLE = re.compile(r"\$\$|\$\{(env:)?([^}]*)\}")


@dataclass(frozen=True)
class JobFile:
    """`outputs` has URLs by kind, and `options` are yet to be validated."""

    source: Any
    outputs: dict[str, str]
    strict: bool
    options: dict[str, Any]


def load_job(path: str, variables: Mapping[str, str], flags: Mapping[str, Any]) -> JobFile:
    """Read a job, fill in its variables, and let the flags override its keys."""
    own = _settings(_parse(path), path, variables)
    own |= _absolute_paths(own, path, has_catalog="catalog" in own or "catalog" in flags)
    settings = {**own, **flags}
    if isinstance(own.get("storage_options"), dict):
        settings["storage_options"] = own["storage_options"] | flags.get("storage_options", {})
    if (source := settings.pop("path", None)) is None:
        raise UsageError(f"{path} needs a path under [source].")
    if not (outputs := {kind: settings.pop(kind) for kind in _OUTPUTS if kind in settings}):
        raise UsageError(f"{path} needs a subsample, fit or report under [outputs].")
    if not isinstance(strict := settings.pop("strict", False), bool):
        raise UsageError(f"In {path}, strict must be true or false, without quotes.")
    return JobFile(source, outputs, strict, settings)


def _settings(document: dict[str, Any], path: str, variables: Mapping[str, str]) -> dict[str, Any]:
    """The keys of all tables together, with variables filled in."""
    if (version := document.pop("format_version", 1)) not in range(1, FORMAT_VERSION + 1):
        fix = "Upgrade dask-mscle" if isinstance(version, int) else "Write a whole number"
        raise UsageError(f"{path} has format_version {version!r}. {fix} to run it.")
    defaults = document.pop("variables", {})
    if not isinstance(defaults, dict):
        raise UsageError(f"In {path}, variables must be a table: [variables].")
    filler = _Filler(path, variables, defaults)
    settings: dict[str, Any] = {}
    for table, entries in document.items():
        if table == "source" and not isinstance(entries, dict):
            entries = {"path": entries}
        if table not in _TABLES.values() or not isinstance(entries, dict):
            hint = _home(table) or did_you_mean(table, {*_TABLES.values(), "variables"})
            if our_name(name := table.replace("-", "_")) and not isinstance(entries, dict):
                hint = _nearest_key(name, table)
            raise UsageError(f"{path} has {table!r}, which is not one of a job's tables.{hint}")
        for key, value in entries.items():
            name = key.replace("-", "_")
            if _TABLES.get(name) != table:
                hint = _home(name) or _nearest_key(name, table)
                raise UsageError(f"{path} has the unknown key {key!r} in [{table}].{hint}")
            if name in settings:
                raise UsageError(f"{path} gives {name} twice, with '-' and with '_'. Remove one.")
            settings[name] = filler.fill(name, value)
    for name in variables.keys() - filler.used - defaults.keys():
        raise UsageError(
            f"{path} does not use the variable {name!r}.{did_you_mean(name, filler.used)}"
        )
    return settings


def _absolute_paths(settings: Mapping[str, Any], path: str, has_catalog: bool) -> dict[str, Any]:
    """With a catalog the source is a table's name, and a pilot may be coefficients."""
    folder, names = os.path.dirname(os.path.abspath(path)), settings.keys() & _PATHS
    if has_catalog:
        names.discard("path")
    if not isinstance(settings.get("pilot"), str):
        names.discard("pilot")
    found = {name: _resolved(settings[name], folder, name, path) for name in names}
    scheduler = settings.get("scheduler")
    if isinstance(scheduler, str) and scheduler.endswith(".json"):
        found["scheduler"] = os.path.join(folder, scheduler)
    return found


def _home(name: str) -> str:
    return f" Put it under [{_TABLES[name]}]." if name in _TABLES else ""


def _nearest_key(name: str, table: str) -> str:
    hint = nearest_option(name, _TABLES)
    nearest = our_name(name) or next((key for key in _TABLES if repr(key) in hint), None)
    return hint + _home(nearest) if nearest and _TABLES[nearest] != table else hint


def _parse(path: str) -> dict[str, Any]:
    try:
        text = _decode(Path(path).read_bytes())
    except OSError as error:
        raise UsageError(f"Cannot read the job file {path}: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise UsageError(
            f"Line {line} of {path} is not UTF-8 or UTF-16. Save it as UTF-8."
        ) from None
    try:
        return tomllib.loads(re.sub(r"\r+\n?", "\n", text).rstrip("\x1a"))
    except tomllib.TOMLDecodeError as error:
        hint = ""
        if re.search("[\u2018\u2019\u201c\u201d\u00a0]", text):
            hint = " It has curly quotes or no-break spaces: use plain ones."
        elif "\\" in text:
            hint = " Write a Windows path in single quotes, or with forward slashes."
        raise UsageError(f"{path} is not valid TOML: {error}.{hint}") from None


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    return data.decode().lstrip("\ufeff")


class _Filler:
    """Replaces ${name} and ${env:NAME} in text. A value is never read as TOML or expanded again.

    A default is text of the job file, so it may use the environment and the given variables.
    """

    def __init__(self, path: str, given: Mapping[str, str], defaults: Mapping[str, Any]) -> None:
        self._path, self._given, self._defaults = path, given, defaults
        self.used: set[str] = set()

    def fill(self, key: str, value: Any) -> Any:
        if isinstance(value, dict):
            return {name: self.fill(key, item) for name, item in value.items()}
        if isinstance(value, list):
            return [self.fill(key, item) for item in value]
        if isinstance(value, str):
            return _VARIABLE.sub(lambda found: self._lookup(key, found), value)
        return value

    def _lookup(self, key: str, found: re.Match[str]) -> str:
        if found[0] == "$$":
            return "$"
        name, values = found[2], os.environ if found[1] else self._given
        value = values.get(name)
        if not found[1]:
            self.used.add(name)
            if value is None and name in self._defaults:
                inner = _Filler(self._path, self._given, {})
                value = inner.fill(f"the variable {name}", str(self._defaults[name]))
                self.used |= inner.used
        # An unset shell variable must not turn "lake/${day}" into the whole lake.
        if value is None or (not value and key != "storage_options"):
            fix = "Set it in the environment." if found[1] else f"Pass --var {name}=VALUE."
            raise UsageError(f"{self._path} uses {found[0]} in {key}, which has no value. {fix}")
        if key in _EXPRESSIONS and not re.fullmatch(r"[\w .:+/@-]*", value):
            raise UsageError(
                f"The value of {found[0]} has quotes or operators, which would change the meaning "
                f"of the {key}. Pass the whole of it with --{key}."
            )
        return value


def _resolved(value: Any, folder: str, name: str, path: str) -> Any:
    if isinstance(value, list) and name == "path":
        return [_resolved(item, folder, "a path", path) for item in value]
    if not isinstance(value, str) or not value.strip():
        raise UsageError(f"In {path}, {name} must be a path or URL in quotes.")
    if re.search(r"[\x00-\x1f]", value):
        raise UsageError(
            f"In {path}, {name} is {value!r}: between double quotes a backslash starts an escape. "
            "Use single quotes or forward slashes."
        )
    if "://" in value:
        return value
    return os.path.join(folder, os.path.expanduser(value.replace("\\", "/")))
