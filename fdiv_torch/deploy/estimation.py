"""What a policy gains over a log, by the log's own rows."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fdiv_torch.config.hyperparameters import LOG, Settings, log_updates
from fdiv_torch.config.settings import Config
from fdiv_torch.data.coding import spelling
from fdiv_torch.data.log import Hints, Log
from fdiv_torch.data.reading import Source, read_log
from fdiv_torch.deploy import predictions
from fdiv_torch.deploy.networks import EncoderFactory
from fdiv_torch.deploy.policy import Policy
from fdiv_torch.divergences import AlphaDivergence, FDivergence
from fdiv_torch.envs.seeding import GlobalStream
from fdiv_torch.errors import RunError
from fdiv_torch.learning import OfflineLearner
from fdiv_torch.learning.offline.estimate import Estimate, withheld
from fdiv_torch.spaces.schema import Schema


def learner_for(policy: Policy, log: Log, config: Config, div: FDivergence) -> OfflineLearner:
    """One that fits `policy` to `log`."""
    assert config.updates is not None
    with GlobalStream(config.seed + 1):
        learner = OfflineLearner(
            policy.net,
            log.batch,
            div,
            updates=config.updates,
            encode=policy.observations.encode,
            propensity=log.propensity,
            **{key: getattr(config, key) for key in Settings.model_fields},
        )
    learner.algorithm.rows.cut_early = log.cut_early
    return learner


def estimate_of(log: Log, make: Callable[[], Estimate]) -> Estimate:
    """What `make` gives, beside the mean of the whole file, of which it may lack some rows."""
    if log.no_estimate:
        return withheld(log.no_estimate)
    if "withheld" in (found := make()):
        return found
    usual = log.facts["mean_return"]
    return found | {"log_value": usual, "value": usual + found["gain"]}


def judge(
    policy: Policy,
    config: Config,
    data: Source,
    encoder: EncoderFactory | None,
    learned: str | None,
) -> dict[str, Any]:
    """The facts of another log, and the estimate from it. `learned` is the first's fingerprint."""
    settings, own = dict(config), policy.schema
    hints = Hints.of(
        settings, spaces=(policy.observation_space, None), schema=Schema(own.observations)
    )
    if len(own.actions) != 1 or not own.actions[0].labels:  # Else it may have other options.
        hints = Hints.of(settings, spaces=policy.spaces, schema=own)
    else:
        hints = replace(hints, action_kind="discrete")
    log = read_log(data, hints)
    if log.fingerprint == learned:
        return {"log": log.facts, "estimate": withheld("the policy learned from these very rows")}
    usual = Settings.completed(
        {}, LOG | {"gamma": config.gamma if config.gamma < 1 else LOG["gamma"]}
    )
    updates = log_updates(len(log.batch), usual.minibatch, config.model == "table")
    config = config.model_copy(update=dict(usual) | {"updates": updates})
    stand_in = Policy(log.observation_space, log.action_space, config, encoder, log.schema)
    algorithm = learner_for(stand_in, log, config, AlphaDivergence(2)).algorithm

    def make() -> Estimate:
        actions = _in_the_logs_terms(policy, stand_in, [*log.batch.obs])
        if config.model == "table" and (actions < 0).any():
            return withheld("the log lacks overlap: it never takes some of the policy's actions")
        with torch.enable_grad():
            return algorithm.judge(actions)

    return {"log": log.facts, "estimate": estimate_of(log, make)}


def _in_the_logs_terms(policy: Policy, stand_in: Policy, obs: list[Tensor]) -> Tensor:
    """The policy's actions as the other log numbers them, and -1 for any that it lacks."""
    if stand_in.spaces == policy.spaces and stand_in.schema == policy.schema:
        return predictions.choices(policy, obs)
    if len(policy.actions.choices) != 1 or len(stand_in.actions.choices) != 1:
        raise RunError(
            f"the log has the actions {stand_in.action_space}, not {policy.action_space}"
        )
    labels, places = predictions.classes(stand_in)
    known = dict(zip(map(spelling, labels.tolist()), places.tolist(), strict=True))
    taken, inverse = np.unique(predictions.actions(policy, obs), return_inverse=True)
    return torch.tensor([known.get(spelling(label), -1) for label in taken.tolist()])[inverse]
