import os
import signal

import pytest
import torch

os.environ["OMP_NUM_THREADS"] = "1"  # For the processes that tests start.
torch.set_num_threads(1)
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background shell job ignores it.


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.fixture
def in_a_folder(tmp_path, monkeypatch):
    """Relative paths keep a test's own name out of the messages that it searches."""
    monkeypatch.chdir(tmp_path)
