"""Recurrent policies."""

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium import spaces
from torch.testing import assert_close

from fdiv_torch.learning.on_policy.actor import Actor
from fdiv_torch.models.recurrent import Recurrent
from fdiv_torch.training import RunError, evaluate, export, load_policy, train
from tests.guess import GUESS, TINY, Anything, Encoder, Guess, run


class Recall(Guess):
    """Only the first observation shows the cue, and only the last action pays."""

    def draw(self):
        if self.time == 0:
            return super().draw() * 2 - 1
        return np.float32([0])

    def pay(self, cue, action):
        return float(self.time == self.length - 1 and action == cue)


def test_the_scan_equals_a_loop_over_the_steps():
    cell, obs, state = Recurrent(None, 3, 5), torch.randn(40, 3), torch.randn(40, 5)
    time = torch.arange(40) + 2 * (torch.rand(40) < 0.1).cumsum(0)
    features, after = [], None
    for row in range(40):
        before = after if row and time[row] == time[row - 1] + 1 else state[row : row + 1]
        found, after = cell.unroll(obs[row : row + 1], before)
        features.append(found)
    assert_close(cell((obs, state, time)), torch.cat(features), atol=1e-4, rtol=1e-4)


def test_a_cue_is_recalled_after_a_resume_and_by_an_exported_model(tmp_path):
    options = {"env": Recall, "out": tmp_path, "progress": False}
    train(memory=8, steps=2048, **options)
    train(resume=True, steps=6144, **options)
    assert evaluate(tmp_path, 30, env=Recall)["mean_return"] == 1
    export(tmp_path, tmp_path / "policy.onnx")
    model, policy = onnxruntime.InferenceSession(tmp_path / "policy.onnx"), load_policy(tmp_path)
    for cue in (0, 1):
        policy.reset()
        state = np.zeros((1, 8), np.float32)
        for obs in np.float32([[2 * cue - 1], [0], [0], [0]]):
            action, state = model.run(["action", "next_state"], {"obs": obs[None], "state": state})
            assert policy.probs(obs).argmax() == action[0] == policy.act(obs)
        assert action[0] == cue


def anything():
    actions = spaces.Dict(arm=spaces.Discrete(3), push=spaces.Box(-1, 1))
    return Anything(action_space=actions, length=7, info=lambda cue: {"action_mask": [1, 0, 1]})


@pytest.mark.parametrize(
    "settings",
    [{"encoder": Encoder}, {"gamma": 1}, {"env": lambda: gym.vector.SyncVectorEnv([anything] * 2)}],
    ids=["encoder", "restarts", "vector"],
)
def test_an_update_sees_the_states_that_the_policy_acted_in(settings, tmp_path, monkeypatch):
    observe, checked = Actor.observe, []

    def checking(actor, batch, masks):
        obs, acted, time = actor.memory.for_policy(actor._inputs(batch.obs))
        with torch.no_grad():
            encoder = actor.policy.encoder
            assert_close(
                encoder.unroll(obs, acted, time), encoder.unroll(obs, acted), atol=1e-4, rtol=0
            )
        checked.append(int((time.diff() == 1).sum()))
        return observe(actor, batch, masks)

    monkeypatch.setattr(Actor, "observe", checking)
    run(tmp_path, **{"env": anything, "memory": 4, "steps": 96} | settings)
    assert len(checked) == 3 and min(checked) > 15


@pytest.mark.parametrize(
    "other", [{"method": "replay"}, {"method": "paper"}, {"model": "fourier"}], ids=str
)
def test_what_does_not_work_with_memory_is_refused(other, tmp_path):
    with pytest.raises(RunError, match=f"memory does not work with {' '.join(*other.items())}"):
        train(env=GUESS, memory=4, out=tmp_path, **TINY | other)
