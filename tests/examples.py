"""Run a page's examples in the working folder, and hold their output to what the page shows.

As a script, it takes the page's path and needs nothing but the installed package.
"""

import contextlib
import io
import re
import runpy
import shlex
import sys
from importlib.util import find_spec
from pathlib import Path
from unittest import mock

# Other commands install things or run for minutes; they have tests of their own.
RUNNABLE = ("dask-mscle ", "python -m pipelines.flights ")


def blocks(page):
    text = page.read_text(encoding="utf-8")
    return re.findall(r"^```(\w+)\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)


def has_examples(page):
    return any(kind == "python" or text.startswith(RUNNABLE) for kind, text in blocks(page))


def run_command(line):
    from dask_mscle.cli import main

    name, *arguments = shlex.split(line, comments=True)
    try:
        if name == "dask-mscle":
            main(arguments)
        else:
            with mock.patch("sys.argv", arguments[1:]):
                runpy.run_path(find_spec(arguments[1]).origin, run_name="__main__")
    except SystemExit as stop:
        assert stop.code == 0, line


def run_block(kind, text, names):
    """A `toml` block is the file job.toml."""
    if kind == "python":
        exec(text, names)
    elif kind == "toml":
        Path("job.toml").write_text(text)
    elif kind == "sh":
        for line in text.replace("\\\n", " ").splitlines():
            if line.startswith(RUNNABLE):
                run_command(line)


def is_printed(line, printed):
    """Spacing and line breaks are free, and `...` stands for anything."""
    parts = (r"\s+".join(map(re.escape, part.split())) for part in line.split("..."))
    return re.search(rf"(?<!\S){'.*'.join(parts)}(?!\S)", printed, re.DOTALL) is not None


def run_page(page):
    """The blocks run in order. A `text` block shows what was printed since the one before it."""
    names, printed = {}, ""
    for kind, text in blocks(page):
        stream = io.StringIO()
        try:
            with contextlib.redirect_stdout(stream), contextlib.redirect_stderr(stream):
                run_block(kind, text, names)
        finally:
            print(stream.getvalue(), end="")
        printed += stream.getvalue()
        if kind == "text":
            if printed.strip() or page.name == "tutorial.md":
                shown = [line for line in text.splitlines() if not line.startswith("Seconds")]
                absent = [line for line in shown if not is_printed(line, printed)]
                assert not absent, absent
            printed = ""


if __name__ == "__main__":
    run_page(Path(sys.argv[1]))
