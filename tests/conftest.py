import gc
import os
import signal

import pytest
import torch
from matplotlib.figure import Figure

os.environ["OMP_NUM_THREADS"] = "1"  # For the processes that tests start.
torch.set_num_threads(1)
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background shell job ignores it.


def pytest_collection_finish():
    """Spare the garbage collector its walks through all that was imported."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


class Unrendered(Figure):
    def savefig(self, *args, **kwargs):
        pass


@pytest.fixture(autouse=True)
def report_picture(request, monkeypatch):
    """Rendering takes longer than a small run. Only the tests of tables and gains pay for it."""
    if request.path.name not in ("test_tables.py", "test_gains.py"):
        monkeypatch.setattr("fdiv_torch.reports.pages.Figure", Unrendered)


@pytest.fixture
def in_a_folder(tmp_path, monkeypatch):
    """Relative paths keep a test's own name out of the messages that it searches."""
    monkeypatch.chdir(tmp_path)
