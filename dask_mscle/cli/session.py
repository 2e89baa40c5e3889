"""What surrounds every command: logs, signals, error messages and the exit status."""

from __future__ import annotations

import contextlib
import datetime as dt
import functools
import json
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NoReturn

import click

from dask_mscle.errors import MscleError, Notice, UsageError, printable
from dask_mscle.progress import log

FAILED, WRONG_USAGE, WARNED = 1, 2, 3
_SECONDS_TO_TIDY = 3


class _Stopped(BaseException):
    """A signal asked the run to end."""


class _Lines(logging.Formatter):
    """One line per record, as text or JSON, with secrets taken out whoever logged it."""

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self.as_json = as_json
        self.storage_options: dict[str, Any] = {}

    def format(self, record: logging.LogRecord) -> str:
        message = record.getMessage()
        if record.exc_info:
            message += f"\n{self.formatException(record.exc_info)}"
        if self.storage_options or "://" in message:
            from dask_mscle.storage.redaction import redact

            message = redact(message, self.storage_options)
        level, code = record.levelname.lower(), getattr(record, "code", None)
        if self.as_json:
            time = dt.datetime.fromtimestamp(record.created, dt.UTC).isoformat(
                timespec="milliseconds"
            )
            return json.dumps({"time": time, "level": level, "code": code, "message": message})
        message = "\n".join(map(printable, message.split("\n")))
        if record.levelno < logging.WARNING:
            return message
        return f"{level} ({code}): {message}" if code else f"{level}: {message}"


class Session:
    def __init__(self, log_format: str, quiet: bool) -> None:
        self.quiet = quiet
        self._lines = _Lines(log_format == "json")
        self._signal: int | None = None

    @property
    def wants_bar(self) -> bool:
        return not (self.quiet or self._lines.as_json)

    def hide(self, storage_options: dict[str, Any]) -> None:
        self._lines.storage_options = storage_options

    def conclude(self, notices: Iterable[Notice], strict: bool) -> int:
        status = 0
        for notice in notices:
            log.warning("%s", notice.message, extra={"code": notice.code})
            status = WARNED if strict else 0
        return status

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        handler, root, level = logging.StreamHandler(sys.stderr), logging.getLogger(), log.level
        handler.setFormatter(self._lines)
        root.addHandler(handler)
        logging.captureWarnings(True)
        log.setLevel(logging.INFO)
        handler.setLevel(logging.WARNING if self.quiet else logging.INFO)
        in_main_thread = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGTERM, signal.SIGINT) if in_main_thread else ()
        earlier = {number: signal.signal(number, self._stop) for number in numbers}
        try:
            yield
        finally:
            self.leave_if_stopped()
            for number, handling in earlier.items():
                signal.signal(number, handling)
            log.setLevel(level)
            logging.captureWarnings(False)
            root.removeHandler(handler)

    def _stop(self, number: int, frame: object) -> NoReturn:
        # A second signal ends the process at once.
        signal.signal(number, signal.SIG_DFL)
        self._signal = number
        # A library may swallow the exception, or be slow to close a dead connection.
        watchdog = threading.Timer(_SECONDS_TO_TIDY, self.leave_if_stopped)
        watchdog.daemon = True
        watchdog.start()
        raise _Stopped

    def leave_if_stopped(self) -> None:
        """Python would wait for the tasks in progress, whose results nobody wants."""
        if self._signal is not None:
            name = signal.Signals(self._signal).name
            log.error("stopped by %s; no output was left half written", name)
            os._exit(128 + self._signal)


def managed(command: Callable[..., int | None]) -> Callable[..., None]:
    """Add the logging flags, pass a `Session` first, and turn errors into exit statuses."""

    @click.option(
        "--log-format",
        type=click.Choice(["text", "json"], case_sensitive=False),
        default="text",
        help="How log lines on standard error are written.",
    )
    @click.option("--quiet", is_flag=True, help="Log only warnings and errors.")
    @functools.wraps(command)
    def run(log_format: str, quiet: bool, **arguments: Any) -> None:
        session = Session(log_format, quiet)
        with session.active():
            try:
                try:
                    status = command(session, **arguments) or 0
                finally:
                    session.leave_if_stopped()
            except MscleError as error:
                log.error("%s", error)
                status = WRONG_USAGE if isinstance(error, UsageError) else FAILED
            except MemoryError:
                log.error("Out of memory. Lower n, batch_rows or threads.")
                status = FAILED
            except BrokenPipeError:
                raise
            except Exception:
                log.exception("This is a fault in dask-mscle. Please report it.")
                status = FAILED
        sys.exit(status)

    return run
