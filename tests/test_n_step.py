"""Returns of several steps in a log."""

import pytest
import torch
from torch.testing import assert_close

from fdiv_torch import Transitions
from fdiv_torch.learning.offline.rows import Rows
from fdiv_torch.learning.replay.n_step import n_step_returns


def walk(steps, copies):
    """Each copy counts up, and meets a termination or a time limit now and then."""
    generator = torch.Generator().manual_seed(0)
    reward, luck = torch.rand(2, steps, copies, generator=generator)
    obs = torch.arange(steps * copies).reshape(copies, steps).T.float()
    columns = obs, 0 * obs, reward, obs + 1, luck < 0.02
    flat = [column.flatten() for column in columns]
    return Transitions(*flat, truncated=luck.flatten() > 0.98, stride=copies)


@pytest.mark.parametrize(("steps", "copies"), [(1, 1), (300, 1), (40_000, 3)])
def test_a_return_is_twenty_steps_or_the_rest_of_its_episode(steps, copies):
    log = walk(steps, copies)
    rows = torch.arange(len(log) - 1, -1, -max(len(log) // 300, 1))
    for row, *found in zip(rows.tolist(), *returns(log, rows), strict=True):
        total = 0
        for step, last in enumerate(range(row, len(log), copies)[:20]):
            total += 0.9**step * log.reward[last]
            if log.terminated[last] or log.truncated[last]:
                break
        discount = 0.9 ** (step + 1) * ~log.terminated[last]
        assert_close(found, [total, discount, log.next_obs[last]])


def test_rows_out_of_order_look_one_step_ahead():
    log = walk(300, 1).select(torch.arange(300).flip(0))
    expected = log.reward, 0.9 * ~log.terminated, log.next_obs
    assert_close(returns(log, torch.arange(300)), expected)


def returns(log, rows):
    link = Rows(log, lambda obs: obs, log.reward.device).link
    total, discount, last = n_step_returns(rows, link, log.reward, log.terminated, 0.9, 20)
    return total, discount, log.next_obs[last]
