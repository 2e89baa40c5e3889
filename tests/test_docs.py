"""The examples in the README and docs/ run, and their links lead somewhere."""

import re
from pathlib import Path

import pytest
import sklearn.ensemble  # noqa: F401  (loads the OpenMP whose threads are limited)
from threadpoolctl import threadpool_limits

from dask_mscle.cli.jobfile import _TABLES
from dask_mscle.options import FitOptions
from tests.examples import has_examples, run_page

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# test_install.py runs the tutorial, with nothing but the installed package.
EXAMPLES = [page for page in PAGES if has_examples(page) and page.name != "tutorial.md"]


@pytest.mark.filterwarnings("ignore::dask_mscle.MscleWarning")
@pytest.mark.parametrize("page", EXAMPLES, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with threadpool_limits(1, "openmp"):
        run_page(page)


@pytest.mark.parametrize(
    "page",
    [*PAGES, ROOT / "CONTRIBUTING.md", ROOT / "deploy/README.md"],
    ids=lambda page: page.name,
)
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_option_and_warning_is_in_the_reference():
    reference = (ROOT / "docs/api.md").read_text()
    source = "".join(path.read_text() for path in (ROOT / "dask_mscle").rglob("*.py"))
    names = [*FitOptions.model_fields, *re.findall(r'Notice\(\s*"(\w+)"', source)]
    assert "model_mismatch" in names
    assert [name for name in names if f"`{name}`" not in reference] == []


def test_every_key_of_a_job_is_listed_under_its_table():
    reference = (ROOT / "docs/api.md").read_text()
    rows = dict(re.findall(r"^\| `\[(\w+)\]` \| (.*) \|$", reference, re.MULTILINE))
    listed = {key: table for table, row in rows.items() for key in re.findall(r"`(\w+)`", row)}
    assert listed == _TABLES
