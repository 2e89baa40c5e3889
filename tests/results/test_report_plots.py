"""The report's plots and tables: their numbers, and their layout in a browser."""

import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dask_mscle as dm
from dask_mscle.results.report import render_report
from tests.support import quietly

MARKUP = "</text></svg></td><script>document.title='x'</script><b>&amp;"
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
OFFLINE = [
    *("--headless", "--disable-quic", "--disable-gpu", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    "--host-resolver-rules=MAP * ~NOTFOUND",
    # Chromium does not start as root with its sandbox.
    *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
]
# The report allows no script, so another page measures it in frames of each width.
MEASURE = """<script>onload = () => {
  const found = [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => {
    const all = (selector) => [...page.querySelectorAll(selector)], root = page.documentElement;
    const height = root.scrollHeight;
    all("details").forEach((details) => details.open = true);
    const isCut = (text) => {
      const own = text.getBoundingClientRect(), plot = text.closest("svg").getBoundingClientRect();
      return own.left < plot.left - 1 || own.right > plot.right + 1;
    };
    return {height, overflow: root.scrollWidth - root.clientWidth, scripts: all("script").length,
      cut: all("figure text").filter(isCut).map((text) => text.textContent),
      rows: all(".forest th[scope=row]").length, plots: all("figure").length,
      levels: all(".numbers th").map((cell) => cell.textContent).slice(0, 30)};
  });
  document.body.textContent = JSON.stringify(found);
}</script>"""


@pytest.fixture(scope="module")
def frame():
    random, rows = np.random.default_rng(0), 6_000
    x, w = random.normal(size=rows), random.uniform(0.5, 2, rows)
    return pd.DataFrame(
        {
            **{"x": x, "w": w, "t": random.integers(1, 5, rows), "shop": np.arange(rows) % 50},
            "time": 1.7e9 + random.uniform(0, 1e5, rows),
            "g": random.choice([MARKUP, "W" * 80, "plain", "bell\a"], rows),
            "y": random.poisson(np.exp(1 + 0.5 * x) * random.gamma(1, 1, rows)),
        }
    )


@pytest.fixture(scope="module")
def fit(frame):
    return quietly(dm.fit, frame, "y ~ bs(x, df=4) + g + time", family="poisson", n=2_000)


def words(page):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page.partition("<body>")[2])).split())


def test_a_plots_marks_stand_where_its_own_axes_say(frame):
    fit = quietly(dm.fit, frame, "y ~ t", family="poisson", estimator="exact")
    figure = re.search(r"<figcaption>t <.*?</figure>", render_report(fit.to_dict()), re.S)[0]

    def scale(pattern, shift):
        places, values = np.array(re.findall(pattern, figure), float).T
        return np.polynomial.Polynomial.fit(places - shift, values, 1)

    x = scale(r'x="([\d.]+)" y="[\d.]+" text-anchor="middle">([\d.]+)<', 0)
    y = scale(r'y="([\d.]+)" text-anchor="end">([\d.]+)<', 4)
    dots = np.array(re.findall(r'cx="([\d.]+)" cy="([\d.]+)"', figure), float)
    line = [point.split(",") for point in re.search(r'points="(.*?)"', figure)[1].split()]
    assert x(dots[:, 0]) == pytest.approx([1, 2, 3, 4], abs=0.005)
    assert y(dots[:, 1]) == pytest.approx(list(frame.groupby("t").y.mean()), abs=0.002)
    predicted = list(fit.predict({"t": [1, 2, 3, 4]}))
    assert y(np.array(line, float)[:, 1]) == pytest.approx(predicted, abs=0.002)


def test_a_mismatch_is_explained_and_each_part_says_where_it_is_from(frame, fit):
    text, mean = words(render_report(fit.to_dict())), fit.predict(frame)
    ratio = float(re.search(r"squared residuals are ([\d.]+) times", text)[1])
    assert ratio == pytest.approx(((frame.y - mean) ** 2).sum() / mean.sum(), rel=0.1)
    for part in ("MSCLE relies on", "Does it fit? the subsample", "Fit statistics all rows"):
        assert part in text
    plain = frame[frame.g == "plain"]
    assert f"plain {len(plain):,} {(plain.y > 0).sum():,} " in text and f"{fit.aic:,.2f}" in text
    whole = quietly(dm.fit, frame, "y ~ x", family="negative-binomial")
    text = words(render_report(whole.to_dict()))
    assert "Does it fit? all rows" in text and "clearest gap" not in text


def test_the_models_options_are_shown(frame):
    roles = {"weights": "w", "frequency": "t", "groups": "shop"}
    text = words(
        render_report(quietly(dm.fit, frame, "y ~ x", family="tweedie", **roles).to_dict())
    )
    for part in (
        "Weights w",
        "Frequency t",
        "Groups shop, 50 clusters",
        "no account of the groups",
    ):
        assert part in text
    unweighted = quietly(dm.fit, frame, "y ~ x", family="poisson", weights="t - 1")
    assert f"{(frame.t == 1).sum():,} of zero weight" in words(render_report(unweighted.to_dict()))
    options = {"family": "binomial", "trials": "y + t", "penalty": 0.1}
    page = render_report(quietly(dm.fit, frame, "y ~ x", **options).to_dict())
    assert "Trials y + t" in words(page) and "Penalty 0.1" in words(page)
    assert "<polyline" in page and 'class="band"' not in page


@pytest.mark.parametrize(
    ("formula", "family", "rows"),
    [("y ~ 1", "poisson", 99), ("x ~ w", "gaussian", 4), ("t ~ x", "multinomial", 300)],
)
def test_small_and_bare_fits(frame, formula, family, rows):
    page = render_report(quietly(dm.fit, frame[:rows], formula, family=family).to_dict())
    assert ("<figure>" in page) == (rows > 4) and not re.search(r"\b(nan|inf)\b", page)


def test_fits_without_totals_say_so(fit):
    stored = map(dm.load_fit, (Path(__file__).parents[1] / "formats").glob("*-v1.json"))
    for old in (*stored, fit.refined):
        page = render_report(old.to_dict())
        assert "no totals to plot" in page and page.count('scope="row"') >= old.params.size


@pytest.mark.skipif(
    not (CHROMIUM or os.environ.get("CI")), reason="needs Chromium, as from `apt install chromium`"
)
def test_a_browser_shows_2000_coefficients_and_markup_on_any_screen(fit, tmp_path):
    stored = fit.to_dict()
    for level in range(2_000):
        entry = {"term": f"shop[T.{level}]", "class": None, "estimate": 0.1, "std_error": 0.05}
        stored["coefficients"].append(entry)
        stored["comparison"]["coefficients"].append(entry)
        stored["levels"].append(stored["levels"][0] | {"term": "shop", "level": level})
    page = html.escape(render_report(stored))
    frames = (f'<iframe width="{width}" srcdoc="{page}"></iframe>' for width in (340, 1_100))
    (tmp_path / "frames.html").write_text(
        f'<meta charset="utf-8">{MEASURE}{"".join(frames)}', encoding="utf-8"
    )
    command = [CHROMIUM, *OFFLINE, f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    done = subprocess.run(
        [*command, (tmp_path / "frames.html").as_uri()], capture_output=True, timeout=120
    )
    body = re.search(r"<body>(.*)</body>", done.stdout.decode(), re.S)
    assert body, done.stderr
    narrow, wide = json.loads(html.unescape(body[1]))
    for found in (narrow, wide):
        assert (found["overflow"], found["scripts"], found["cut"]) == (0, 0, [])
        assert (found["rows"], found["plots"]) == (len(fit.params) + 2_000, 8)
        assert MARKUP in found["levels"] and found["height"] < 8_000
