"""A user's vector environment, their own metrics, a separate evaluation, and stops."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import TransformObservation
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from fdiv_torch.config.settings import Config
from fdiv_torch.deploy.policy import Policy
from fdiv_torch.envs.protocol import View
from fdiv_torch.envs.vector import Vector
from fdiv_torch.records.files import read_csv
from fdiv_torch.training import RunError, evaluate, train
from fdiv_torch.training.rollout import Collector
from tests.guess import GUESS, LEARNS, TINY, Guess, run
from tests.toys import Counter

MODES = list(AutoresetMode)


@pytest.mark.filterwarnings("ignore:gamma = 1")
@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("mode", MODES)
def test_no_reset_becomes_a_row_and_ends_keep_their_last_observation(mode, restarts):
    makers = [lambda: Counter(truncates=True), lambda: Counter(length=2)]
    makers = [lambda make=make: TransformObservation(make(), np.copy, None) for make in makers]
    envs = SyncVectorEnv(makers, copy=False, autoreset_mode=mode)
    policy = Policy(Counter.observation_space, Counter.action_space, Config(model="mlp"))
    rng = np.random.default_rng(0)
    collector = Collector(Vector(envs, View(policy.spaces)), 2, policy, rng, restarts, 0, [])
    for _ in range(3):
        batch, *_, episodes = collector.collect(13, lambda steps: None)
        going = batch.next_obs[:, 1] > 0
        assert len(batch) >= 12 and going.all() != restarts
        assert (batch.next_obs - batch.obs)[going].unique(dim=0).tolist() == [[0, 1]]
        assert {episode.length for episode in episodes} == {2, 3}
        assert (batch.next_obs[batch.terminated, 1] == 2).all() and batch.obs[:, 1].max() == 2


def reporting():
    env = Guess(info=lambda cue: {"action_mask": np.int8([1, 1, 0]), "cost": env.time})
    pay = env.pay
    env.action_space, env.pay = gym.spaces.Discrete(3), lambda c, a: pay(c, a) if a < 2 else np.nan
    return env


@pytest.mark.parametrize("mode", MODES)
def test_it_learns_with_masks_and_info_and_is_evaluated(mode, tmp_path):
    def make():
        return SyncVectorEnv([reporting] * 2, autoreset_mode=mode)

    rows = run(tmp_path, make, info_keys=["cost"], eval_every=400, **LEARNS)
    assert rows[-1]["eval_return"] == evaluate(tmp_path, env=make)["mean_return"] == 4
    assert rows[-1]["info_cost"] == pytest.approx(2.5, abs=0.05)


def test_a_native_one_that_is_made_already_stays_open_and_resumes(tmp_path):
    envs, options = gym.make_vec("CartPole-v1", 3), {"out": tmp_path, "progress": False}
    with pytest.warns(UserWarning, match="takes over the one that trains"):
        summary = train(env=envs, steps=1000, eval_every=500, eval_episodes=1, **options)
    assert summary["eval_return"] > 5 and not envs.closed
    assert (
        train(env=envs, eval_env="CartPole-v1", resume=True, steps=1500, **options)["env_steps"]
        >= 1500
    )
    with pytest.raises(RunError, match="num_envs must be 3"):
        train(env=envs, num_envs=4, out=tmp_path / "other")


def test_info_success_and_a_callbacks_own_scalars_are_logged(tmp_path):
    def env():
        return Guess(info=lambda cue: {"is_success": cue == 1, "cost": 2.0 if cue else None})

    def callback(row):
        row["mine"] = 1.5
        return {"late/extra": 7} if row["iteration"] > 1 else None

    with pytest.warns(UserWarning, match="never had csot"):
        summary = train(
            env=env, eval_env=env, info_keys="cost,csot", callback=callback, out=tmp_path, **TINY
        )
    first, last = read_csv(tmp_path / "metrics.csv")
    assert (first["mine"], first["info_cost"], last["late/extra"]) == (1.5, 2, 7)
    assert 0 < last["success_rate"] < 1 and 0 < summary["eval_success_rate"] < 1
    assert 0 < evaluate(tmp_path, 30, env=env)["success_rate"] < 1
    tags = set(EventAccumulator(str(tmp_path)).Reload().Tags()["scalars"])
    assert {"info/cost", "custom/mine", "late/extra", "charts/success_rate"} <= tags


def test_evaluation_takes_arguments_of_its_own(tmp_path):
    rows = run(tmp_path, env_kwargs={"prize": 2}, eval_env_kwargs={"length": 9}, eval_every=32)
    assert (rows[-1]["mean_length"], rows[-1]["eval_length"]) == (4, 9)
    assert evaluate(tmp_path, env_kwargs={"length": 6})["mean_length"] == 6


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"max_seconds": 1e-9}, "time"),
        ({"max_seconds": 0.3}, "time"),
        ({"target_return": 1}, "target"),
        ({"target_return": 0, "eval_every": 64}, "target"),
        ({"callback": lambda row: True}, "callback"),
        ({"steps": 64}, "steps"),
    ],
)
def test_every_stop_saves_evaluates_and_resumes(settings, reason, tmp_path):
    options = TINY | {"env": GUESS, "eval_env": GUESS, "out": tmp_path, "steps": 10**8}
    summary = train(**options | settings)
    assert summary["stopped"] == reason and "eval_return" in summary
    assert (tmp_path / "best.pt").is_file()
    more = {"steps": summary["env_steps"] + 32, "max_seconds": 1e3, "target_return": 99}
    assert train(**options | more, resume=True)["stopped"] == "steps"
