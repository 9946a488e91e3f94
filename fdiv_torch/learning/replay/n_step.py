"""n-step returns, along explicit links between the rows of an episode."""

import torch
from torch import Tensor

END = -1  # The link of a row that no stored row follows.


def n_step_returns(
    rows: Tensor, link: Tensor, reward: Tensor, terminated: Tensor, gamma: float, steps: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Follow `rows` for up to `steps` steps. `link` holds each row's successor, or END.

    Returns:
        The discounted sum of rewards, the discount of what comes after, and the last row. The
        return is sum + discount·v(that row's next observation).
    """
    last, total = rows, reward[rows]
    discount = torch.full_like(total, gamma)
    for _ in range(steps - 1):
        following = link[last].long()
        going = following != END
        last = following.where(going, last)
        total = total + going * discount * reward[last]
        discount = discount.where(~going, discount * gamma)
    return total, discount.masked_fill(terminated[last], 0), last
