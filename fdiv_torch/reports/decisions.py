"""What a log did and what a policy recommends, in some of the log's rows."""

from typing import NamedTuple

import numpy as np
import torch
from gymnasium import spaces

from fdiv_torch._math.trees import take
from fdiv_torch.data.log import Log
from fdiv_torch.deploy import predictions
from fdiv_torch.deploy.estimation import action_names
from fdiv_torch.deploy.policy import Policy
from fdiv_torch.spaces.schema import Field

_ROWS = 10_000


class Decisions(NamedTuple):
    """For discrete actions, `logged` and `recommended` are one-hot over the labels in `names`.

    For others they hold the numbers that `names` lists. Either way they are (N, names).

    Attributes:
        codes, fields: of the observations, if those are a table's.
    """

    discrete: bool
    names: list[str]
    logged: np.ndarray
    recommended: np.ndarray
    codes: np.ndarray
    fields: list[Field]


def decisions(policy: Policy, log: Log) -> Decisions:
    """Of all rows, or of a sample if they are many or have weights."""
    batch, rng = log.batch, np.random.default_rng(0)
    rows = np.arange(0, len(batch), -(-len(batch) // _ROWS))
    if batch.weight is not None:
        shares = batch.weight.double().numpy()
        rows = np.searchsorted(
            shares.cumsum(), (np.arange(_ROWS) + rng.random()) / _ROWS * shares.sum()
        )
    places = torch.from_numpy(rows.clip(max=len(batch) - 1))
    obs = [*take(batch.obs, places)]
    both = torch.cat([batch.action[places].double(), predictions.choices(policy, obs).double()])
    if discrete := not policy.actions.reals:
        options, taken = np.unique(both.numpy(), axis=0, return_inverse=True)
        names = action_names(policy, torch.from_numpy(options))
        values = taken.reshape(-1, 1) == np.arange(len(options))
    else:
        values = np.hstack([x.reshape(len(both), -1).numpy() for x in policy.actions.decode(both)])
        names = [field.name for field in policy.schema.actions]
        names = names or [f"action[{at}]" for at in range(values.shape[1])]
    observed = policy.schema.observations
    if isinstance(log.observation_space, spaces.Discrete) and observed and not observed[0].labels:
        observed = [Field(observed[0].name, "both", np.unique(obs[0]).tolist())]
    codes = obs[0].reshape(len(rows), -1)[:, : len(observed)].double().numpy()
    logged, recommended = np.split(values.astype(np.float32 if discrete else float), 2)
    return Decisions(discrete, names, logged, recommended, codes, observed)
