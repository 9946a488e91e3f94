"""Environments whose copies live in tensors, and observations for the critic alone."""

import math
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium import spaces
from gymnasium.vector import AutoresetMode
from torch import nn
from torch.testing import assert_close

from fdiv_torch import Transitions
from fdiv_torch.envs.protocol import View
from fdiv_torch.envs.tensors import Simulator
from fdiv_torch.learning import Learner
from fdiv_torch.models import MLPValue, NetworkPolicy
from fdiv_torch.training import RunError, evaluate, export, load_policy, train
from tests.tensor_envs import Pendulums, Privileged

QUIET = {"progress": False, "hidden": [16]}


class Cues:
    """Name the cue, four times in an episode. Option 3 is illegal, and would pay NaN."""

    single_observation_space, single_action_space = spaces.Discrete(2), spaces.Discrete(3, start=1)

    def __init__(self, num_envs=32, spoil=lambda step, reward: None):
        self.num_envs, self.spoil, self.steps = num_envs, spoil, 0

    def reset(self, *, seed=None, options=None):
        self.cue, self.age = torch.randint(2, (self.num_envs,)), 0
        return self.cue, {"action_mask": torch.tensor([1, 1, 0]).expand(self.num_envs, 3)}

    def step(self, action):
        assert action.dtype == torch.int64
        reward = (action - 1 == self.cue).float().masked_fill(action == 3, math.nan)
        self.steps, age = self.steps + 1, self.age + 1
        self.spoil(self.steps, reward)
        obs, info = self.reset()
        self.age, ended = age % 4, torch.full((self.num_envs,), age == 4)
        return obs, reward, ended, ended & False, info | {"is_success": reward > 0, "level": 2}


@pytest.mark.parametrize("last_key", ["final_obs", "final_observation", None])
def test_each_way_to_give_the_last_observation(last_key):
    envs = Pendulums(3, last_key=last_key)
    simulator = Simulator(envs, torch.device("cpu"), owned=False)
    first = simulator.reset_all(0, View((envs.single_observation_space, envs.single_action_space)))
    envs.age[1], before, state = 199, envs.obs.T.clone(), envs.state.clone()
    step = simulator.step_all(torch.zeros(3, 1))
    envs.state.copy_(state)
    true = envs.step(torch.zeros(3, 1))[0]
    assert step.truncated.tolist() == [False, True, False] and torch.equal(first.obs[0], before)
    assert_close(
        step.next_obs[0], true if last_key else true.where(~step.truncated[:, None], before)
    )
    assert not torch.allclose(step.obs[0][1], true[1])


def test_last_observations_of_only_some_copies_and_groups():
    envs = Privileged(num_envs=3)
    simulator, step = Simulator(envs, torch.device("cpu"), owned=False), envs.step
    first = simulator.reset_all(0, View((envs.single_observation_space, envs.single_action_space)))
    envs.age[1:], final = 199, {"policy": torch.tensor([[1.0] * 3, [2.0] * 3])}
    envs.step = lambda action: (*step(action)[:4], {"final_obs": final})
    found = simulator.step_all(torch.zeros(3, 1))
    last, before = (
        dict(zip(envs.single_observation_space, x, strict=True))
        for x in (found.next_obs, first.obs)
    )
    assert torch.equal(last["policy"][1:], final["policy"])
    assert torch.equal(last["critic"][1:], before["critic"][1:])


def test_discrete_actions_with_all_that_a_run_offers(tmp_path):
    made, options = [], QUIET | {"out": tmp_path, "eval_every": 4096, "info_keys": "level"}
    rows = []
    train(env=lambda: made.append(1) or Cues(), steps=4096, callback=rows.append, **options)
    summary = train(env=Cues(), steps=12_288, resume=True, **options)
    assert len(made) == 1 and rows[-1]["info_level"] == 2 and rows[-1]["mean_length"] == 4
    assert summary["env_steps"] == 12_288 and summary["episodes"] == 12_288 / 4
    assert summary["eval_return"] == 4 and summary["eval_success_rate"] == 1
    assert evaluate(tmp_path, 50, env=Cues)["returns"] == [4] * 50


def test_the_policy_needs_only_its_own_observations(tmp_path):
    options = QUIET | {"out": tmp_path, "policy_keys": ["policy"], "eval_every": 2048}
    train(env=Privileged(num_envs=16), steps=1024, **options)
    train(env=Privileged(num_envs=16), steps=2048, resume=True, **options)
    learner = torch.load(tmp_path / "checkpoint.pt")["learner"]
    assert learner["algorithm.actor.memory.normalizer.mean"].shape == (5,)
    export(tmp_path, tmp_path / "policy.onnx")
    session, obs = onnxruntime.InferenceSession(tmp_path / "policy.onnx"), np.float32([1, 0, 0.5])
    (name,) = [given.name for given in session.get_inputs()]
    action = load_policy(tmp_path).act({"policy": obs})
    assert session.run(None, {name: obs[None]})[0][0] == pytest.approx(action, abs=1e-5)


def test_the_critic_alone_sees_the_luck_in_a_numpy_environment(tmp_path):
    class Lucky(gym.Env):
        observation_space = spaces.Dict(luck=spaces.Box(-9, 9), cue=spaces.Discrete(2))
        action_space = spaces.Discrete(2)

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.luck, self.cue = self.np_random.normal(size=1), int(self.np_random.integers(2))
            return {"luck": self.luck, "cue": self.cue}, {}

        def step(self, action):
            reward = 20 * self.luck[0] + (action == self.cue)
            return self.reset()[0], reward, True, False, {}

    rows = []
    train(env=Lucky, policy_keys="cue", steps=6144, out=tmp_path, callback=rows.append, **QUIET)
    assert rows[-1]["explained_variance"] > 0.9 and evaluate(tmp_path, env=Lucky)["capped"] == 0
    assert [load_policy(tmp_path).act({"cue": cue}) for cue in (0, 1)] == [0, 1]
    with pytest.raises(RunError, match="policy_keys has 'clue'"):
        train(env=Lucky, policy_keys="clue", **QUIET)


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.DISABLED])
def test_gymnasiums_own_tensors(mode, tmp_path):
    envs = gym.make_vec("CartPole-v1", 8, "sync", {"autoreset_mode": mode})
    summary = train(
        env=gym.wrappers.vector.NumpyToTorch(envs), steps=4096, out=tmp_path, progress=False
    )
    rows = np.genfromtxt(tmp_path / "metrics.csv", delimiter=",", names=True)
    assert summary["mean_return"] > 50 and (rows["mean_reward"] == 1).all()
    assert (rows["mean_return"] == rows["mean_length"]).all()


def test_a_nan_names_its_copy_and_the_last_checkpoint_stays(tmp_path):
    def spoil(step, reward):
        reward[5] = math.nan if step == 20 else reward[5]

    with pytest.raises(RunError, match=r"reward is NaN .* step 614 \(environment 5\)"):
        train(env=Cues(spoil=spoil), out=tmp_path, iteration_steps=512, **QUIET)
    assert torch.load(tmp_path / "checkpoint.pt")["counts"]["env_steps"] == 512


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ({"method": "replay"}, "method replay"),
        ({"memory": 8}, "memory"),
        ({"gamma": 1}, "gamma = 1"),
        ({"model": "fourier"}, "model fourier"),
        ({"num_envs": 5}, "num_envs"),
        ({"eval_env_kwargs": {"num_envs": 2}}, "only once"),
    ],
)
def test_what_does_not_work_is_refused_by_name(setting, cause, tmp_path):
    with pytest.raises(RunError, match=cause):
        train(env=Pendulums(4), out=tmp_path, **QUIET, **setting)


@pytest.mark.parametrize("actions", [{"reals": 2}, {"choices": [3]}], ids=str)
def test_an_update_reads_no_value(actions):
    learner = Learner(NetworkPolicy(3, **actions).to("meta"), MLPValue(3).to("meta"))
    with torch.device("meta"):
        path, ended = torch.randn(9, 64, 3), torch.zeros(8, 64, dtype=torch.bool)
        action = torch.zeros(8, 64, 2) if "reals" in actions else ended.long()
    batch = Transitions.from_rollout(path[:-1], action, ended.float(), path[1:], ended, ended)
    assert learner.algorithm.update(batch, (), 1.0, None)["policy_divergence"].is_meta


@pytest.mark.parametrize(
    ("copies", "ended", "share"), [(64, False, 0.98), (64, True, 0.5), (8, False, None)]
)
def test_a_calm_phase_of_many_copies_keeps_the_eta_of_the_one_before(copies, ended, share):
    """Else the shared case of 256 pendulums forgets its swing-up while they all stand upright."""
    torch.manual_seed(0)
    learner, etas = Learner(NetworkPolicy(3, reals=1), MLPValue(3), gamma=0.01), []
    for size in (10, 0.1):
        path, flags = torch.randn(17, copies, 3), torch.zeros(16, copies, dtype=torch.bool)
        action, reward = torch.randn(16, copies, 1), size * torch.randn(16, copies)
        cut = flags.index_fill(0, torch.tensor(15), ended)
        batch = Transitions.from_rollout(path[:-1], action, reward, path[1:], flags, cut)
        etas.append(learner.update(batch)["eta"])
    assert etas[1] / etas[0] == pytest.approx(share) if share else etas[1] < 0.2 * etas[0]


def test_stepping_reads_no_value():
    envs = Pendulums(4, "meta")
    simulator = Simulator(envs, torch.device("meta"), owned=False)
    simulator.reset_all(0, View((envs.single_observation_space, envs.single_action_space)))
    assert simulator.step_all(torch.zeros(4, 1, device="meta")).next_obs[0].shape == (4, 3)


@pytest.fixture
def no_code_generation(monkeypatch):
    """The graphs are traced whole, but run as they are, as a C++ compiler would take a minute."""
    real = torch.compile
    monkeypatch.setattr(
        torch, "compile", lambda *a, **options: real(*a, **options, backend="eager")
    )


def test_a_compiled_run_is_the_plain_one(no_code_generation, tmp_path):
    for name in ("plain", "compiled"):
        train(env=Pendulums(16), steps=1024, compile=name != "plain", out=tmp_path / name, **QUIET)
    assert_close(
        *(load_policy(tmp_path / name).state_dict() for name in ("plain", "compiled")),
        atol=1e-4,
        rtol=0,
    )
    train(env=Pendulums(16), steps=1536, compile=False, out=tmp_path / name, resume=True, **QUIET)


def test_compile_says_why_it_cannot(no_code_generation, tmp_path):
    class Branching(nn.Module):
        def forward(self, obs):
            return obs if obs.sum() > 0 else -obs

    with pytest.raises(RunError, match=r"compile failed: .*branching.*test_tensor_envs"):
        train(
            env=Pendulums(4), compile=True, encoder=lambda space: Branching(), out=tmp_path, **QUIET
        )
    with pytest.raises(RunError, match="compile does not work with method replay"):
        train(env="CartPole-v1", compile=True, method="replay", **QUIET)


def test_spaces_of_a_simulators_own_classes_as_in_mjlab(tmp_path):
    def box(size, low, high):
        return SimpleNamespace(shape=(size,), dtype="float32", low=low, high=high)

    envs = Privileged(num_envs=16)
    groups = {"policy": box(3, (-1, -1, -8), (1, 1, 8)), "critic": box(2, -math.inf, math.inf)}
    envs.single_observation_space = SimpleNamespace(spaces=groups)
    envs.single_action_space = box(1, -2, 2.0)
    train(env=envs, steps=512, out=tmp_path / "run", policy_keys=["policy"], **QUIET)
    assert load_policy(tmp_path / "run").action_space == spaces.Box(-2, 2, (1,))
    envs.single_action_space = 3
    with pytest.raises(RunError, match="must be Gymnasium's, not 3"):
        train(env=envs, steps=512, out=tmp_path / "other", **QUIET)
