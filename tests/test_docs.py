"""The examples in the README and docs/ run, and their links lead somewhere."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from dask_mscle.options import FitOptions

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Other commands install things or run for minutes; they have tests of their own.
RUNNABLE = ("dask-mscle ", "python -m pipelines.flights ")


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL)


def run(arguments, folder):
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def has_examples(page):
    return any(kind == "python" or text.startswith(RUNNABLE) for kind, text in blocks(page))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if has_examples(page)], ids=lambda page: page.name
)
def test_examples(page, tmp_path):
    """Commands run in order, then the Python blocks as one script. `text` is what was printed."""
    printed = ""
    for kind, text in blocks(page):
        if kind == "toml":
            (tmp_path / "job.toml").write_text(text)
        elif kind == "sh":
            for command in text.replace("\\\n", " ").splitlines():
                if command.startswith(RUNNABLE):
                    name, *arguments = shlex.split(command, comments=True)
                    module = ["-m", "dask_mscle"] if name == "dask-mscle" else []
                    printed += run([*module, *arguments], tmp_path)
        elif kind == "text" and printed:
            shown = [line for line in text.splitlines() if not line.startswith(("...", "Seconds"))]
            assert [line for line in shown if line not in printed.splitlines()] == []
    run(["-c", "\n".join(text for kind, text in blocks(page) if kind == "python")], tmp_path)


@pytest.mark.parametrize("page", [*PAGES, ROOT / "deploy/README.md"], ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_option_and_warning_is_in_the_reference():
    reference = (ROOT / "docs/api.md").read_text()
    source = "".join(path.read_text() for path in (ROOT / "dask_mscle").rglob("*.py"))
    names = [*FitOptions.model_fields, *re.findall(r'Notice\(\s*"(\w+)"', source)]
    assert "model_mismatch" in names
    assert [name for name in names if f"`{name}`" not in reference] == []
