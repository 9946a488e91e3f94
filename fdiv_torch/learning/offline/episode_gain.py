"""The gain in an episode's return that a counted model gives a policy, with its variance."""

import torch
from torch import Tensor, nn

from fdiv_torch.learning.offline.counted_model import CountedModel
from fdiv_torch.learning.offline.rows import MOST_CELLS, Rows
from fdiv_torch.learning.replay.n_step import END

# Of the log's own choice, in each pair. Else one row could make an endless loop.
_MADE_UP_ROWS = 0.5
_NEGLIGIBLE = 1e-6  # A share of episodes that are still going.


def episode_gain(
    model: CountedModel, rows: Rows, actions: Tensor
) -> tuple[float, float, float] | None:
    """Of taking the (S,) `actions`, over the log's own policy. Returns are not discounted.

    Episodes start, and meet time limits, as the log's do. An action that the model has seldom seen
    counts partly as the log's own choice.

    Returns:
        The gain, its variance by the influence of each unit, and the share of the policy's
        steps that the model has not seen. None if the episodes cannot be followed.
    """
    going = _not_cut_off(rows)
    if len(going) * len(actions) > MOST_CELLS or len(going) < 2:
        return None
    batch, first = model.batch, rows.firsts()[model.places]
    assert batch.weight is not None
    starts = batch.weight * first / (batch.weight * first).sum()
    start = batch.obs.bincount(starts, len(actions))
    chosen = (
        actions[:, None] == torch.arange(model.prior.shape[1], device=actions.device)
    ).double()
    trust = model.counts.tries / (model.counts.tries + _MADE_UP_ROWS)
    policy = model.followed(chosen, trust)
    (new, visits, own), (old, _, usual) = (
        _returns(model, p, start, going) for p in (policy, model.prior)
    )
    gain = float(start @ (new - old))
    influence = own - usual + starts * ((new - old)[batch.obs] - gain)
    variance = float(rows.unit[model.places].bincount(influence).square().sum())
    unseen = 1 - (chosen * (model.counts.tries > 0)).sum(1)
    return gain, variance, float(visits @ unseen / visits.sum())


def _not_cut_off(rows: Rows) -> Tensor:
    """(T,) the chance that no time limit comes before each step, by Kaplan and Meier."""
    last = rows.link == END
    lengths = rows.episode.bincount()[rows.episode[last]] + ~rows.terminated[last] * rows.cut_early
    cut = lengths.bincount(rows.weight[last] * ~rows.terminated[last])
    lasting = lengths.bincount(rows.weight[last]).flip(0).cumsum(0).flip(0)
    ending = lengths.bincount(rows.weight[last] * rows.terminated[last])
    going = (1 - (cut / (lasting - ending)).nan_to_num(0)).clamp(0, 1).cumprod(0)
    # If the longest episode terminated, a policy may yet last longer.
    return (
        going[:-1]
        if going[-1] < _NEGLIGIBLE
        else nn.functional.pad(going, (0, 3 * len(going)), value=float(going[-1]))
    )


def _returns(
    model: CountedModel, policy: Tensor, start: Tensor, going: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """(S,) returns from the first step, (S,) visits, and each row's influence on the mean."""
    batch, counts = model.batch, model.counts
    assert batch.weight is not None and batch.terminated is not None
    pair, successor, chance = counts.moves()
    state, flow = pair // policy.shape[1], chance * policy.flatten()[pair]
    occupancies = [start]
    while len(occupancies) < len(going) and occupancies[-1].sum() > _NEGLIGIBLE:
        occupancies.append(successor.bincount(flow * occupancies[-1][state], len(start)))
    earned, value = (policy * model.reward).sum(1), torch.zeros_like(start)
    visits, onward = torch.zeros_like(start), torch.zeros_like(flow)
    for occupancy, share in reversed([*zip(occupancies, going, strict=False)]):
        onward += occupancy[state] * value[successor]
        visits += share * occupancy
        value = share * earned + state.bincount(flow * value[successor], len(start))
    # What each row brings, summed over the steps at which the policy would be in its state.
    pairs = batch.obs * policy.shape[1] + batch.action
    brings = visits[batch.obs] * batch.reward + onward[counts.place_of(batch)] * ~batch.terminated
    tries, weight = counts.tries.flatten()[pairs], batch.weight
    own = pairs.bincount(weight * brings)[pairs] / tries
    usual = (batch.obs.bincount(weight * brings) / model.visits[: int(batch.obs.max()) + 1])[
        batch.obs
    ]
    # A row alone in its pair shows no noise there, so it is held against its state.
    rest = tries - weight
    errors = torch.where(rest > 1e-9, (brings - own) * (tries / rest).sqrt(), brings - usual)
    return value, visits, policy.flatten()[pairs] * weight / tries * errors
