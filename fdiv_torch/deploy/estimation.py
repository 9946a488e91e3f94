"""What a policy gains over a log, by the log's own rows."""

import warnings
import zlib
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fdiv_torch.config.hyperparameters import LOG, Settings, log_updates
from fdiv_torch.config.settings import Config
from fdiv_torch.data.coding import places_among, spelling
from fdiv_torch.data.log import Hints, Log
from fdiv_torch.data.reading import Source, read_log
from fdiv_torch.deploy import predictions
from fdiv_torch.deploy.learned_rows import Episodes
from fdiv_torch.deploy.networks import EncoderFactory
from fdiv_torch.deploy.policy import Policy
from fdiv_torch.deploy.tables import labels_of
from fdiv_torch.divergences import AlphaDivergence, FDivergence
from fdiv_torch.envs.seeding import GlobalStream
from fdiv_torch.errors import RunError
from fdiv_torch.learning import OfflineLearner
from fdiv_torch.learning.offline.estimate import Estimate, withheld
from fdiv_torch.spaces.schema import Field, Schema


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
            unit=log.unit,
            **{key: getattr(config, key) for key in Settings.model_fields},
        )
    rows = learner.algorithm.rows
    rows.cut_early, rows.names = log.cut_early, [field.name for field in log.schema.observations]
    return learner


def findings(
    learner: OfflineLearner, policy: Policy, log: Log, actions: Tensor | None = None
) -> dict[str, Any]:
    """The `estimate` of the learner's `policy`, or of other `actions`, and any `baselines`."""
    if log.no_estimate:
        return {"estimate": withheld(log.no_estimate)}
    way, usual = learner.algorithm, log.facts["mean_return"]
    found = learner.estimate() if actions is None else way.estimate(actions)
    if "withheld" in found:
        return {"estimate": found}

    def beside_the_file(estimate: Estimate) -> Estimate:
        """The learner may lack some of its rows."""
        if "withheld" in estimate:
            return estimate
        return estimate | {"log_value": usual, "value": usual + estimate["gain"]}

    results: dict[str, Any] = {"estimate": beside_the_file(found)}
    if baselines := way.baselines():
        names = action_names(policy, way.task.actions.listed)
        results["baselines"] = dict(zip(names, map(beside_the_file, baselines), strict=True))
    return results


def action_names(policy: Policy, actions: Any) -> list[str]:
    """Of (K, ...) discrete actions in the policy's form, as the log spells them."""
    decoded = policy.actions.decode(actions.cpu().reshape(len(actions), -1).squeeze(1))
    values = np.hstack([part.reshape(len(actions), -1).numpy() for part in decoded])
    fields = policy.schema.actions or [Field("")] * values.shape[1]
    columns = (labels_of(x, field).tolist() for x, field in zip(values.T, fields, strict=True))
    return [", ".join(map(str, action)) for action in zip(*columns, strict=True)]


def episodes_of(learner: OfflineLearner, policy: Policy) -> Episodes | None:
    """Those of the learner's log, unless its actions are of a kind that gets no estimate."""
    rows, actions = learner.algorithm.rows, learner.algorithm.task.actions
    if not actions.count:
        return None
    names = (name.removesuffix(".0").encode() for name in action_names(policy, actions.listed))
    codes = torch.tensor([*map(zlib.crc32, names)])
    return Episodes(rows, codes[actions.place_of(rows.action).cpu()])


def judge(
    policy: Policy,
    config: Config,
    data: Source,
    encoder: EncoderFactory | None,
    state: dict[str, Any],
) -> dict[str, Any]:
    """The facts of another log, and the `findings` from it. `state` is the run's checkpoint."""
    log = _read_alike(data, policy, config)
    if log.fingerprint == state.get("fingerprint"):
        return {"log": log.facts, "estimate": withheld("the policy learned from these very rows")}
    usual = Settings.completed({}, LOG)
    updates = log_updates(len(log.batch), usual.minibatch, config.model == "table")
    gamma = config.gamma if config.gamma < 1 else usual.gamma
    config = config.model_copy(update=dict(usual) | {"updates": updates, "gamma": gamma})
    stand_in = Policy(log.observation_space, log.action_space, config, encoder, log.schema)
    learner = learner_for(stand_in, log, config, AlphaDivergence(2))
    if (learned := _learned_rows(learner, stand_in, state)) is None or learned.all():
        which = "many of these rows, and they are too alike to tell which"
        reason = f"the policy learned from {which if learned is None else 'these very rows'}"
        return {"log": log.facts, "estimate": withheld(f"{reason}: give only later rows")}
    if learned.any():
        log = _without(log, learned)
        learner = learner_for(stand_in, log, config, AlphaDivergence(2))
    actions = _in_the_logs_terms(policy, stand_in, [*log.batch.obs])
    if config.model == "table" and (actions < 0).any():
        reason = "the log lacks overlap: it never takes some of the policy's actions"
        return {"log": log.facts, "estimate": withheld(reason)}
    return {"log": log.facts} | findings(learner, stand_in, log, actions)


def _read_alike(data: Source, policy: Policy, config: Config) -> Log:
    """With the policy's columns. A single action with labels may have other options."""
    own = policy.schema
    if len(own.actions) != 1 or not own.actions[0].labels:
        return read_log(data, Hints.of(dict(config), spaces=policy.spaces, schema=own))
    spaces, settings = (policy.observation_space, None), dict(config, action_kind="discrete")
    return read_log(data, Hints.of(settings, spaces=spaces, schema=Schema(own.observations)))


def _learned_rows(learner: OfflineLearner, policy: Policy, state: dict[str, Any]) -> Tensor | None:
    """(N,) whether the run in `state` learned from each row's unit, or None if that is unclear."""
    rows, episodes = learner.algorithm.rows, episodes_of(learner, policy)
    if "fingerprint" in state and "learned" not in state:
        warnings.warn(
            "this run is too old to know the rows that it learned from: leave them out yourself",
            stacklevel=4,
        )
    if episodes is None or state.get("learned") is None:
        return torch.zeros(len(rows), dtype=torch.bool)
    if (learned := episodes.learned(state["learned"])) is None:
        return None
    unit = rows.unit.cpu()
    return torch.isin(unit, unit[torch.from_numpy(learned)[rows.episode.cpu()]])


def _without(log: Log, learned: Tensor) -> Log:
    kept, count = (~learned).nonzero()[:, 0], int(learned.sum())
    warnings.warn(f"{count:,} rows are left out, as the policy learned from them", stacklevel=4)
    batch = log.batch.select(kept)
    assert batch.terminated is not None and batch.truncated is not None
    ends, reward = batch.terminated | batch.truncated, batch.reward.double()
    weight = torch.ones_like(reward) if batch.weight is None else batch.weight.double()
    facts: dict[str, Any] = {"rows": len(kept), "episodes": int(ends.sum()), "left_out": count}
    facts["mean_return"] = float(weight @ reward / weight[ends].sum())
    propensity, unit = (None if x is None else x[kept] for x in (log.propensity, log.unit))
    return replace(log, batch=batch, facts=facts, propensity=propensity, unit=unit)


def _in_the_logs_terms(policy: Policy, stand_in: Policy, obs: list[Tensor]) -> Tensor:
    """The policy's actions as the other log numbers them, and -1 for any that it lacks."""
    if stand_in.spaces == policy.spaces and stand_in.schema == policy.schema:
        return predictions.choices(policy, obs)
    if len(policy.actions.choices) != 1 or len(stand_in.actions.choices) != 1:
        raise RunError(
            f"the log has the actions {stand_in.action_space}, not {policy.action_space}"
        )
    labels, places = predictions.classes(stand_in)
    taken, inverse = np.unique(predictions.actions(policy, obs), return_inverse=True)
    found = places_among(labels.tolist(), [*map(spelling, taken.tolist())])
    return torch.tensor([*places.tolist(), -1])[found][inverse]
