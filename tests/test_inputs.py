"""Environments as people write them. Each works, or is refused by its cause."""

import datetime
import enum
import pickle
import random
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from gymnasium.wrappers import NormalizeObservation, NormalizeReward
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from fdiv_torch.cli import main
from fdiv_torch.config.literals import keyword_arguments, pack
from fdiv_torch.config.sources import from_flags
from fdiv_torch.envs.making import Recipe
from fdiv_torch.experiments import sweep
from fdiv_torch.spaces.actions import Actions
from fdiv_torch.training import RunError, evaluate, load_policy, train
from tests.guess import FLAGS, LEARNS, TINY, Anything, Guess, run, stored
from tests.test_training import untimed

Key = enum.StrEnum("Key", ["cue"])


@pytest.fixture
def register(monkeypatch):
    def add(entry_point, **options):
        spec = gym.envs.registration.EnvSpec("Local-v0", entry_point, **options)
        monkeypatch.setitem(gym.registry, spec.id, spec)
        return spec.id

    return add


def legal(cue):
    return np.int8(np.arange(3) != cue)


class Forbidding(Guess):
    """Of three actions, the one that equals the cue is forbidden."""

    action_space = Discrete(3)

    def pay(self, cue, action):
        assert action != cue
        return float(action == 2)


class MaskMethod(gym.Wrapper):
    def action_masks(self):
        return legal(self.unwrapped.cue).astype(bool).tolist()


def mask_in_observation():
    space = Dict(cue=Discrete(2), action_mask=MultiBinary(3))
    return Forbidding(observation_space=space, show=lambda c: {"cue": c, "action_mask": legal(c)})


@pytest.mark.parametrize(
    "env",
    [
        lambda: Forbidding(info=lambda cue: {"action_mask": torch.tensor(legal(cue))}),
        lambda: gym.wrappers.TimeLimit(MaskMethod(Forbidding()), 3),
        mask_in_observation,
    ],
    ids=["info", "method", "key"],
)
def test_masks_hold_wherever_they_come_from(env, tmp_path):
    run(tmp_path, env, eval_every=32)
    evaluate(tmp_path, env=env, deterministic=False)
    policy, (obs, _) = load_policy(tmp_path), env().reset(seed=0)
    if isinstance(obs, dict):
        assert policy.probs(obs)[obs["cue"]] == 0
    else:
        with pytest.warns(UserWarning, match="pass mask="):
            policy.act(obs)


def test_a_wrapper_that_hides_the_mask_is_reported(tmp_path):
    wrappers = ["gymnasium.wrappers:FlattenObservation"]
    with pytest.warns(UserWarning, match="hides"), pytest.raises(AssertionError):
        run(tmp_path, mask_in_observation, wrappers=wrappers)


@pytest.mark.parametrize(
    ("space", "mask", "flat"),
    [
        (MultiDiscrete([2, 3]), (np.int8([0, 1]), np.int8([1, 0, 1])), [0, 1, 1, 0, 1]),
        (MultiDiscrete([2, 3]), [0, 1, 1, 0, 1], [0, 1, 1, 0, 1]),
        (MultiBinary(3), np.int8([0, 1, 2]), [1, 0, 0, 1, 1, 1]),
        (Tuple([Box(0, 1), Discrete(2), Discrete(2)]), (None, [0, 1], None), [0, 1, 1, 1]),
        (Dict(a=Discrete(2), b=Discrete(2)), {"b": [1, 0]}, [1, 1, 1, 0]),
    ],
)
def test_masks_of_actions_with_several_parts(space, mask, flat):
    assert Actions(space).mask(mask).tolist() == flat


@pytest.mark.parametrize(
    ("space", "right"),
    [
        (MultiDiscrete([2, 3], start=[0, 4]), lambda cue, a: a[0] == cue and a[1] == 6),
        (MultiBinary(2), lambda cue, a: a[0] == cue != a[1]),
        (Dict(arm=Discrete(2), push=Box(-1, 1)), lambda cue, a: a["arm"] == cue and a["push"] > 0),
    ],
    ids=["MultiDiscrete", "MultiBinary", "Dict"],
)
def test_actions_with_several_parts_are_learned(space, right, tmp_path):
    env = partial(Guess, action_space=space, pay=lambda cue, a: float(bool(right(cue, a))))
    run(tmp_path, env, **LEARNS)
    assert evaluate(tmp_path, env=env)["mean_return"] == 4


def test_unbounded_integer_actions_start_small():
    actions = Actions(Box(-np.inf, np.inf, (2,), np.int64))
    assert actions.for_env(torch.tensor([[0.2, -2.7]]))[0].tolist() == [0, -3]


def showing(space, obs):
    return {"observation_space": space, "show": lambda cue: obs}


@pytest.mark.parametrize(
    "parts",
    [
        {"pay": lambda cue, action: np.array([2.0])},
        {"pay": lambda cue, action: torch.tensor(2)},
        {"ends": lambda over: ([over], np.array([False]))},
        {"ends": lambda over: (0, np.bool_(over))},
        {"info": lambda cue: {"ragged": np.zeros(2 + cue), "sometimes": cue or None, 3: object()}},
        {"info": lambda cue: {"action_mask": None}},
        {"info": lambda cue: None},
        {"ends": lambda over: (over,)},  # The old Gym API.
        showing(Box(0, 1, ()), 0.5),
        showing(Box(0, 1, (1,), np.int64), [1.0]),
        showing(Discrete(2, dtype=np.int32), np.int32(1)),
        showing(MultiDiscrete([2], dtype=np.int32), np.int32([1])),
        showing(Dict({np.str_("cue"): Discrete(2)}), {"cue": 1}),
        showing(Dict({Key.cue: Discrete(2)}), {Key.cue: 1}),
    ],
)
def test_habits_that_do_no_harm(parts, tmp_path):
    env = partial(Guess, **{"pay": lambda cue, action: 2} | parts)
    assert run(tmp_path, env)[-1]["mean_return"] == evaluate(tmp_path, env=env)["mean_return"] == 8


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        (showing(MultiDiscrete([3, 3]), np.array([3, 0])), "observation is outside its space"),
        (showing(Discrete(3), -1), "observation is outside its space"),
        (showing(Box(0, 255, (1,), np.uint8), [0.5]), "observation holds 0.5"),
        (showing(Box(0, 1, (2,)), np.zeros(3)), r"observation has shape \(3,\)"),
        (showing(Dict(a=Discrete(2)), {"b": 0}), r"observation\['a'\] is missing"),
        (showing(Tuple([Discrete(2)]), (0, 1)), "observation has 2 parts"),
        (showing(Box(0, 1, ()), None), "observation should be numbers"),
        ({"pay": lambda cue, action: [1, 2]}, "reward must be one number"),
        ({"pay": lambda cue, action: None}, "reward must be one number"),
        ({"ends": lambda over: ({"agent": over}, False)}, "terminated must be one boolean"),
        ({"ends": lambda over: ()}, "five values"),
        ({"info": lambda cue: {"action_mask": [1, 1, 1]}}, "action_mask needs 2 entries"),
        ({"info": lambda cue: {"action_mask": [0, -np.inf]}}, "1 where legal"),
        ({"reset": lambda seed=None: np.zeros(1)}, "old Gym API"),
        ({"reset": lambda: (np.zeros(1), {})}, "old Gym API"),
    ],
)
def test_answers_that_are_refused(parts, cause, tmp_path):
    with pytest.raises(RunError, match=rf"{cause}.* at step \d"):
        run(tmp_path, partial(Guess, **parts))


def test_the_old_api_is_named_behind_gymnasiums_wrappers(register, tmp_path):
    env = register(partial(Guess, ends=lambda over: (over,)), max_episode_steps=9)
    with pytest.raises(RunError, match="old Gym API"):
        run(tmp_path, env)


def test_small_differences_on_a_large_offset_are_seen(tmp_path):
    space = Box(0, 2e9, (1,), np.float64)
    env = partial(Guess, observation_space=space, show=lambda cue: [1.7e9 + 10 * cue])
    run(tmp_path, env, **LEARNS)
    assert evaluate(tmp_path, env=env)["mean_return"] == 4


class Forgetful(Guess):
    def reset(self, seed=None):
        return super().reset()


def global_noise(*_):
    return np.random.randn() + random.random() + float(torch.rand(()))


@pytest.mark.parametrize(
    "env",
    [partial(Guess, pay=global_noise), lambda: Guess(prize=global_noise()), Anything, Forgetful],
    ids=["global", "when made", "own space", "seed dropped"],
)
def test_the_seed_covers_every_source_of_chance_and_no_other(env, tmp_path):
    def results(earlier, seed):
        def begin():
            for reseed in (np.random.seed, random.seed, torch.manual_seed):
                reseed(earlier)

        begin()
        out = tmp_path / f"{earlier} {seed}"
        found = run(out, env, seed=seed), evaluate(out, env=env)
        after = global_noise()
        begin()
        assert after == global_noise()
        return found

    assert results(1, seed=7) == results(2, seed=7) != results(2, seed=8)


def test_copies_are_announced_and_one_has_a_window(tmp_path, capsys):
    modes = []
    settings = {"env_kwargs": {"render_mode": "human"}, "eval_every": 64, "progress": True}
    run(tmp_path, lambda render_mode: modes.append(render_mode) or Guess(), **settings)
    assert modes == ["human", None, None] and "2 copies" in capsys.readouterr().out


def test_a_recipe_travels_with_its_id(register):
    recipe = Recipe(register(Guess), {"prize": 3})
    kept, sent = recipe.make(), pickle.dumps(recipe)
    del gym.registry[recipe.source]
    assert pickle.loads(sent).make().unwrapped.prize == kept.unwrapped.prize == 3


def test_env_kwargs_arrive_as_they_were_given(register, tmp_path):
    given = {"goal": (1, [2.0, None]), "map": np.int8([[1, 2]]), "cells": {(0, 1): {3}}}
    given |= {"file": Path("a/b"), "day": datetime.date(2020, 1, 2), "rate": np.float32(0.5)}
    seen = []

    def make(**kwargs):
        seen.append(repr(kwargs))
        kwargs["goal"][1].clear()
        return Guess()

    run(tmp_path / "run", register(make), env_kwargs=given, num_envs=1)
    train(out=tmp_path / "run", resume=True, env_kwargs=given, progress=False)
    evaluate(tmp_path / "run", 1)
    train(tmp_path / "run/config.toml", out=tmp_path / "again", progress=False)
    in_order = repr(given)
    assert seen[:3] == [in_order] * 3 and sorted(seen[3]) == sorted(in_order)  # TOML moves tables.


def test_equal_sets_are_stored_alike():
    first, second = {0} | {8}, {8} | {0}
    assert list(first) != list(second) and pack(first) == pack(second)


def test_a_factory_gets_env_kwargs_too(tmp_path):
    def env(prize=1.0):
        return Guess(pay=lambda cue, action: prize)

    run(tmp_path / "run", env, env_kwargs={"prize": 5.0})
    assert evaluate(tmp_path / "run", env=env)["mean_return"] == 20
    with pytest.raises(RunError, match=r"does not take env_kwargs.*price"):
        run(tmp_path / "typo", env, env_kwargs={"price": 5.0})
    with pytest.raises(RunError, match="cannot store a range"):
        run(tmp_path / "object", env, env_kwargs={"prize": range(3)})


def test_words_in_flags(tmp_path):
    words = {"a": False, "b": None, "c": "none", "d": -np.inf}
    assert keyword_arguments("a=FALSE b=None, c=none, d=-inf") == words
    assert from_flags({"td_lambda": "None"}) == {"td_lambda": "off"}
    flags = "--env fdiv/Chain-v0 --env-kwargs render_mode=None --out"
    main(["train", *FLAGS, *flags.split(), str(tmp_path)])


def test_normalising_wrappers_keep_their_statistics(tmp_path):
    def raw():
        space = Box(-np.inf, np.inf, (1,))
        return Guess(observation_space=space, show=lambda cue: np.float32([100 + cue]), prize=50)

    def both():
        return NormalizeReward(NormalizeObservation(raw()))

    with pytest.warns(UserWarning, match="NormalizeObservation is not needed"):
        run(tmp_path, both, **LEARNS | {"steps": 640})
        run(tmp_path, both, resume=True, **LEARNS)
    assert [entry["count"] >= 768 / 2 for entry in stored(tmp_path)["statistics"]] == [True, True]
    for env in (both, lambda: NormalizeObservation(raw())):
        assert evaluate(tmp_path, env=env)["returns"] == pytest.approx([200] * 10)
    with pytest.raises(RunError, match="trained inside NormalizeObservation"):
        evaluate(tmp_path, env=raw)
    with pytest.warns(UserWarning, match="expects the output of NormalizeObservation"):
        load_policy(tmp_path)


def test_an_open_tensorboard_follows_a_resumed_run(tmp_path):
    run(tmp_path)
    board = EventAccumulator(str(tmp_path)).Reload()
    run(tmp_path, resume=True, steps=128)
    assert [event.step for event in board.Reload().Scalars("charts/SPS")] == [32, 64, 96, 128]


def test_sweeps_follow_the_callers_folder_ids_and_workers(register, tmp_path, monkeypatch):
    env = register("gymnasium.envs.classic_control:CartPoleEnv")
    settings = {key: value for key, value in TINY.items() if key != "progress"}
    for name, workers in {"first": 1, "second": 2}.items():
        settings["workers"] = workers
        (tmp_path / name).mkdir()
        monkeypatch.chdir(tmp_path / name)
        (result,) = sweep(None, [0.5], [0], env=env, jobs=2, out="sweep", **settings)
        assert "error" not in result and list((tmp_path / name).rglob("checkpoint.pt"))
    (here,) = sweep(None, [0.5], [0], env=env, jobs=1, out="here", **settings)
    assert untimed(here["out"]) == untimed(result["out"]) != []


def test_returns_stop_at_a_time_limit_even_if_the_reset_looks_the_same(tmp_path):
    env = partial(Guess, show=lambda cue: [0], ends=lambda over: (False, True))
    short, long = (run(tmp_path / str(x), env, td_lambda=x)[-1]["dual"] for x in (0.0, 0.95))
    assert long == pytest.approx(short, rel=1e-3)
