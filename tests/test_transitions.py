import math

import pytest
import torch

from fdiv_torch import Transitions


def batch(**change):
    rows = {"obs": torch.arange(4), "action": torch.zeros(4), "reward": torch.arange(4.0)}
    return Transitions(**rows | {"next_obs": torch.arange(4)} | change)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("obs", torch.zeros(0)),
        ("reward", torch.zeros(3)),
        ("reward", torch.zeros(4, 2)),
        ("reward", torch.tensor([0, 1, math.nan, 2])),
        ("action", torch.zeros(5)),
        ("next_obs", torch.zeros(4, 2)),
        ("weight", torch.tensor([1, 1, -1, 1.0])),
        ("weight", torch.zeros(4)),
        ("group", torch.rand(4)),
        ("terminated", torch.full((4,), 0.5)),
        ("start_obs", torch.zeros(0)),
        ("start_weight", torch.ones(1)),
    ],
)
def test_errors_name_the_argument(name, value):
    with pytest.raises(ValueError, match=f"^{name} "):
        batch(**{name: value})


def test_to_keeps_integers():
    moved = batch().to(torch.float64)
    assert (moved.reward.dtype, moved.obs.dtype) == (torch.float64, torch.int64)


def test_minibatches_cover_each_row_once():
    parts = list(batch().minibatches(2))
    assert [len(part) for part in parts] == [2, 2]
    assert sorted(torch.cat([part.obs for part in parts]).tolist()) == [0, 1, 2, 3]


def test_minibatches_keep_groups_whole_and_are_unbiased():
    whole = batch(group=torch.tensor([7, 3, 7, 5]), weight=torch.tensor([0.1, 0.2, 0.3, 0.4]))
    parts = [part for _ in range(400) for part in whole.minibatches(2)]
    assert all((part.group == 7).sum() in (0, 2) for part in parts)
    means = [float((part.weight * part.reward).sum() / part.weight.sum()) for part in parts]
    assert sum(means) / len(means) == pytest.approx(2.0, abs=0.08)
