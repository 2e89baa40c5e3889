import importlib

import pandas as pd
import pytest
from matplotlib.layout_engine import ConstrainedLayoutEngine
from threadpoolctl import threadpool_limits


@pytest.fixture(autouse=True, scope="module")
def one_thread():
    """These matrices are so small that more threads only wait for each other."""
    with threadpool_limits(1):
        yield


@pytest.fixture
def experiment(tmp_path, monkeypatch):
    """Run an experiment's command, check that it drew its figure, and return its table."""
    # Spacing the panels takes longer than drawing them, and no test looks at it.
    monkeypatch.setattr(ConstrainedLayoutEngine, "execute", lambda engine, figure: None)

    def run(name, flags, *paths):
        out = tmp_path / "out"
        main = importlib.import_module(f"pipelines.paper.{name}").main
        main([*map(str, paths), "--out", str(out), *flags.split()])
        assert (out / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        return pd.read_csv(out / f"{name}.csv")

    return run
