"""`fdiv inspect`: what training would make of a log."""

from contextlib import closing
from typing import Any

import numpy as np

from fdiv_torch.data.log import Log
from fdiv_torch.deploy.tables import labels_of
from fdiv_torch.envs.making import Recipe
from fdiv_torch.spaces.actions import Actions
from fdiv_torch.training.offline import find_log
from fdiv_torch.training.resolve_config import new_config

_SHOWN = 20  # Actions.


def describe(given: dict[str, Any]) -> str:
    """From the settings of a run."""
    spaces = None
    if given.get("env"):
        with closing(Recipe(given["env"], {}).make()) as env:
            spaces = env.observation_space, env.action_space
    log, _ = find_log(given, None, spaces=spaces)
    config = new_config(given, log.observation_space, log.action_space, len(log.batch))
    kind = "a table" if config.model == "table" else "a network"
    return "\n".join([log.description, *_actions(log), f"The policy would be {kind}."])


def _actions(log: Log) -> list[str]:
    """How often each option of a single choice was taken."""
    actions, batch = Actions(log.action_space, log.schema), log.batch
    if actions.reals or len(actions.choices) > 1:
        return []
    options, counts = batch.action.unique(return_counts=True)
    weight = np.ones(len(batch)) if batch.weight is None else batch.weight.numpy()
    mass, paid = (
        np.bincount(batch.action, w)[options.numpy()]
        for w in (weight, weight * batch.reward.numpy())
    )
    labels = actions.decode(options)[0].flatten().numpy()
    labels = labels_of(labels, log.schema.actions[0]) if log.schema.actions else labels
    return [
        f"Action {labels[at].item()!r:.40}: {counts[at]:,} rows ({mass[at] / mass.sum():.1%}), "
        f"with a mean reward of {paid[at] / mass[at]:.4g}."
        for at in np.argsort(-mass)[:_SHOWN]
    ]
