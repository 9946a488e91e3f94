"""The code in the pages on environments and deploying, and in the example that joins them."""

import runpy
from pathlib import Path

import pytest

from tests.guess import stored
from tests.test_docs import ROOT, run_snippets


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_environments_page():
    names = run_snippets("docs/environments.md")
    assert names["result"]["mean_return"] == 5 and names["stacked_shape"] == (4, 4)
    assert names["score"] == pytest.approx(1)
    alone, shared = (stored(Path(names[run]))["recent"] for run in ("run", "parallel"))
    assert alone == shared


def test_the_deploying_page():
    pytest.importorskip("pygame")
    names = run_snippets("docs/deploying.md")
    assert names["actions"].tolist() == [names["policy"].act(obs) for obs in names["obs"]]
    assert Path("pole.mp4").stat().st_size and names["resumed"]["env_steps"] == 1024


def test_the_example_deploys_a_heater_in_60_lines():
    path = ROOT / "examples/deploy.py"
    assert len(path.read_text("utf-8").splitlines()) <= 60
    assert runpy.run_path(str(path))["main"](steps=6000) == pytest.approx(21, abs=2)
