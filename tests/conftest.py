import os

import pytest
import torch

os.environ["OMP_NUM_THREADS"] = "1"  # For the processes that tests start.
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)
