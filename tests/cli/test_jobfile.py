"""`dask-mscle run` and its file."""

import json
import shutil
from pathlib import Path

import pytest

import dask_mscle as dm
from benchmarks.counting_fs import counting
from dask_mscle.cli import main
from dask_mscle.cli.jobfile import load_job
from dask_mscle.options import FitOptions
from tests.daily_lake import JOB, assert_same, command, draw, succeed, write_day


def test_format_version_1(lake, tmp_path, monkeypatch):
    shutil.copy(Path(__file__).parents[1] / "formats/job-v1.toml", tmp_path)
    monkeypatch.chdir(lake)
    printed = succeed("run", "../job-v1.toml", "--var", "day=103", "--json").stdout
    out = tmp_path / "out/103"
    assert printed == (out / "fit.json").read_text() and (out / "report.html").exists()
    options = {"link": "probit", "event": 0, "n": 1_000, "seed": 3, "design": "lcc"}
    expected = draw(lake, filter="day <= 103", uniform_share=0.2, keep=["t"], **options)
    assert_same(dm.load_subsample(out / "sample.parquet"), expected)
    assert json.loads(printed)["estimator"] == "refined" and list((tmp_path / "state").iterdir())


def test_every_flag_is_a_key_and_every_key_a_flag(tmp_path):
    flags = {parameter.name for parameter in main.commands["run"].params}
    assert set(FitOptions.model_fields) - flags == {"pilot_columns"}
    for name in flags & set(FitOptions.model_fields):
        table = FitOptions.model_fields[name].json_schema_extra["section"]
        (tmp_path / "job.toml").write_text(f"[{table}]\n{name} = 'x'")
        loaded = load_job(tmp_path / "job.toml", {}, {"path": "lake", "fit": "fit.json"})
        assert list(loaded.options) == [name]


def test_flags_override_keys_and_their_paths_follow_the_shell(job, lake, monkeypatch):
    monkeypatch.chdir(lake / "day=100")
    succeed("run", job, "--n", "2e2", "--source", ".", "--fit", "../../other.json")
    fit = dm.load_fit(job.with_name("other.json"))
    assert fit.rows.read == 1_000 and fit.provenance["options"]["n"] == 200
    assert not (job.parent / "out/fit.json").exists()


def test_a_job_that_only_samples(job):
    job.write_text(JOB.partition("fit =")[0])
    assert json.loads(succeed("run", job, "--json").stdout)["rows"]["read"] == 6_000
    assert [path.name for path in (job.parent / "out").iterdir()] == ["sample.parquet"]


def test_variables(job, monkeypatch):
    monkeypatch.setenv("ROOT", "s3://bucket")
    job.write_text(
        '[variables]\nday = 2024-01-31\nlake = "${env:ROOT}/${table}"\n'
        '[source]\npath = "${lake}/day=${day}/$${day}"'
    )
    path = load_job(job, {"table": "${day}"}, {"fit": "fit.json"}).source
    assert path == "s3://bucket/${day}/day=2024-01-31/${day}"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_files_saved_on_windows(job, encoding):
    text = JOB.replace('"out/fit.json"', r"'out\größe.json'")
    job.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    loaded = load_job(job, {}, {})
    assert loaded.outputs["fit"] == str(job.parent / "out/größe.json")
    assert loaded.options["n"] == 400


@pytest.mark.parametrize(
    ("old", "new", "extra", "message"),
    [
        ("n = 400", "sead = 1", [], "unknown key 'sead' in [sampling]. Did you mean 'seed'?"),
        ("n = 400", "estimater = 1", [], "Did you mean 'estimator'? Put it under [model]."),
        ("n = 400", "filter = 'x > 0'", [], "Put it under [source]."),
        ("[outputs]", "[output]", [], "Did you mean 'outputs'?"),
        ("[source]", "seed = 1\n[source]", [], "Put it under [sampling]."),
        ("[source]", "format_version = 2\n[source]", [], "Upgrade"),
        ("n = 400", "n = true", [], "whole number"),
        ("n = 400", "pilot_size = 99\npilot-size = 99", [], "twice"),
        ("n = 400", "design = 'lccc'", [], "Did you mean 'lcc'?"),
        ("[outputs]", "[outputs]\nstrict = 'no'", [], "true or false"),
        ('path = "lake"', "", [], "needs a path"),
        ('"lake"', '""', [], "must be a path"),
        ('"lake"', "\u201clake\u201d", [], "curly quotes"),
        ('"lake"', r'"C:\Users\lake"', [], "single quotes"),
        ('"lake"', r'"data\new"', [], "single quotes"),
        ('"lake"', '"lake/${day}"', [], "Pass --var day=VALUE"),
        ('"lake"', '"lake/${day}"', ["--var", "day="], "has no value"),
        ('"lake"', '"${env:NO_SUCH_NAME}"', [], "in the environment"),
        ("", "", ["--var", "day=1"], "does not use the variable 'day'"),
        ("", "", ["--var", "day"], "NAME=VALUE"),
        ('"lake"', '"lake"\nfilter = "g == \'${g}\'"', ["--var", "g=a' or g > '"], "quotes"),
    ],
)
def test_mistakes(job, old, new, extra, message):
    job.write_text(JOB.replace(old, new), encoding="utf-8")
    result = command("run", job, *extra)
    assert result.exit_code == 2 and message in result.stderr
    assert not (job.parent / "out").exists()


def test_a_legacy_code_page_is_not_guessed(job):
    job.write_bytes(JOB.replace("out/fit", "out/größe").encode("cp1252"))
    assert "Line 14 " in command("run", job).stderr


def test_a_dry_run_reads_only_footers_and_writes_nothing(job, lake):
    arguments = ["--filter", "day > 101", "--task-rows", 500, "--state", job.parent / "state"]
    for day in range(6):
        path = write_day(lake, day, rows=40_000)
    with counting() as log:
        result = succeed("run", job, "--source", f"counting://{lake}", *arguments, "--dry-run")
    lines = dict(line.split(": ") for line in result.stdout.splitlines())
    size = int(lines.pop("bytes").replace(",", ""))
    assert lines == {"files": "4", "rows": "160,000", "tasks": "8", "pruned rows": "80,000"}
    assert 8 * 160_000 < size < 4 * path.stat().st_size
    assert log.times_read(path, 0, 100_000) == {0}
    assert sorted(path.name for path in job.parent.iterdir()) == ["job.toml", "lake"]


def test_a_dry_run_counts_what_the_state_lacks_and_leaves_it_alone(job, lake):
    state = job.parent / "state"
    run = ["run", job, "--state", state]
    succeed(*run)
    stored = sorted(state.rglob("*"))
    for day, files in ((6, 1), (0, 7)):
        write_day(lake, day, rows=700)
        assert json.loads(succeed(*run, "--dry-run", "--json").stdout)["files"] == files
    assert sorted(state.rglob("*")) == stored
