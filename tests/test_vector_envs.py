"""A user's vector environment, their own metrics, a separate evaluation, and stops."""

from contextlib import closing

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Discrete
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorWrapper
from gymnasium.wrappers import (
    FlattenObservation,
    NormalizeObservation,
    NormalizeReward,
    TransformObservation,
)
from gymnasium.wrappers import vector as vector_wrappers
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from fdiv_torch.config.settings import Config
from fdiv_torch.deploy.policy import Policy
from fdiv_torch.envs.protocol import View
from fdiv_torch.envs.vector import Vector
from fdiv_torch.envs.wrappers import restore
from fdiv_torch.records.files import read_csv
from fdiv_torch.training import RunError, evaluate, load_policy, train
from fdiv_torch.training.acting import Acting
from fdiv_torch.training.rollout import Collector
from tests.guess import GUESS, LEARNS, TINY, Anything, Guess, run, stored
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
    collector = Collector(
        Vector(envs, View(policy.spaces)), 2, Acting(policy), rng, restarts, 0, []
    )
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


KINDS = [SyncVectorEnv, AsyncVectorEnv]


def three(**parts):
    """It refuses the third of its actions."""
    return Guess(action_space=Discrete(3), pay=lambda cue, action: [0.0, 1.0][action], **parts)


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_vectors_own_mask_method_is_obeyed(wrapped, tmp_path):
    def make(rows=2):
        envs = SyncVectorEnv([three] * 2)
        envs.action_masks = lambda: torch.tensor([[True, True, False]] * rows)
        return VectorWrapper(envs) if wrapped else envs

    run(tmp_path, make)
    assert evaluate(tmp_path, 2, env=make, deterministic=False)["mean_length"] == 4
    with pytest.raises(RunError, match="3 rows, for 2 environments"):
        run(tmp_path / "other", lambda: make(3))


@pytest.mark.parametrize("kind", KINDS)
def test_only_copies_that_go_on_are_asked_for_their_mask(kind, tmp_path):
    def masked():
        env = three()
        env.action_masks = lambda: ([[1, 1, 0]] * env.length)[env.time]
        return gym.Wrapper(env)

    def free():
        return Guess(action_space=Discrete(3))

    assert run(tmp_path, lambda: kind([masked, free]))[-1]["mean_length"] == 4


@pytest.mark.parametrize("inside", [False, True])
def test_a_mask_that_a_wrapper_flattens_gets_a_warning(inside, tmp_path):
    def keyed():
        space = gym.spaces.Dict(action_mask=gym.spaces.MultiBinary(2))
        env = Guess(observation_space=space, show=lambda cue: {"action_mask": np.int8([1, 0])})
        return FlattenObservation(env) if inside else env

    with pytest.warns(UserWarning, match="hides the observation's action_mask"):
        run(tmp_path, lambda: vector_wrappers.FlattenObservation(SyncVectorEnv([keyed] * 2)))


@pytest.mark.parametrize("kind", KINDS)
def test_normalising_wrappers_inside_the_copies(kind, tmp_path):
    def single():
        return NormalizeReward(NormalizeObservation(Guess(pay=lambda cue, action: 10.0)))

    def make():
        return kind([single] * 2)

    with pytest.warns(UserWarning, match="NormalizeObservation is not needed"):
        run(tmp_path, make)
    assert evaluate(tmp_path, 3, env=make)["mean_return"] == pytest.approx(40)
    with pytest.warns(UserWarning, match="expects the output of NormalizeObservation"):
        load_policy(tmp_path)
    with closing(make()) as envs:
        saved = stored(tmp_path)["statistics"]
        restore(envs, saved, frozen=True)
        envs.reset()
        assert [rms.mean.tolist() for rms in envs.get_attr("obs_rms")] == [saved[1]["mean"]] * 2


@pytest.mark.parametrize("kind", KINDS)
def test_the_seed_covers_the_spaces_and_global_draws_of_the_copies(kind, tmp_path):
    def single():
        env = Anything(observation_space=gym.spaces.Box(0, 1), pay=lambda *_: np.random.rand())
        return gym.Wrapper(env)

    first, second = (run(tmp_path / name, lambda: kind([single] * 2)) for name in "ab")
    assert first == second


def test_async_copies_without_shared_memory_start_afresh(tmp_path):
    run(tmp_path)
    result = evaluate(tmp_path, 3, env=lambda: AsyncVectorEnv([Guess] * 2, shared_memory=False))
    assert result["mean_length"] == 4
