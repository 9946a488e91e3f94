"""The best policy, warm starts, wrappers, video and devices."""

import shutil
import sys
from functools import partial
from pathlib import Path

import gymnasium as gym
import imageio_ffmpeg
import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from fdiv_torch.cli import main
from fdiv_torch.records import checkpoint
from fdiv_torch.training import RunError, evaluate, load_policy, train
from tests.guess import FLAGS, GUESS, LEARNS, TINY, Anything, Encoder, Guess, run, stored

STACK = "gymnasium.wrappers:FrameStackObservation"


def same(first, second):
    return first.keys() == second.keys() and all(first[key].equal(second[key]) for key in first)


def test_evaluation_changes_none_of_the_trainings_numbers(tmp_path):
    env = partial(Anything, pay=lambda *_: np.random.rand())
    plain, judged = (run(tmp_path / str(n), env, steps=160, eval_every=n) for n in (0, 60))
    assert plain == [{k: v for k, v in row.items() if "eval" not in k} for row in judged]
    assert same(*(stored(tmp_path / name)["policy"] for name in ("0", "60")))
    logged = EventAccumulator(str(tmp_path / "60")).Reload().Scalars("eval/mean_return")
    assert [event.step for event in logged] == [64, 128, 160]
    with pytest.raises(RunError, match="train with eval_every"):
        load_policy(tmp_path / "0", best=True)


def test_the_best_policy_outlasts_worse_ones_and_a_resume(tmp_path):
    prizes, policies = [1, 5, 2, 3, 0], []

    def note(row):
        policies.append(stored(tmp_path)["policy"])  # That of the iteration before.
        prizes.pop(0)

    options = TINY | {"env": lambda: Guess(pay=lambda cue, action: prizes[0] + action / 100)}
    options |= {"out": tmp_path, "callback": note, "checkpoint_seconds": 0}
    train(eval_every=32, **options | {"steps": 96})
    summary = train(resume=True, **options | {"steps": 128})
    assert (summary["best_step"], round(summary["best_return"])) == (64, 20)
    assert same(load_policy(tmp_path, best=True).net.state_dict(), policies[2])
    assert not same(load_policy(tmp_path).net.state_dict(), policies[2])


def test_best_reaches_evaluate_and_the_command_line(tmp_path, capsys):
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in LEARNS.items()]
    main(["train", "--env", GUESS, *FLAGS, *flags, "--eval-every", "256", "--out", str(tmp_path)])
    state = stored(tmp_path)
    state["policy"]["layers.2.bias"][0] = 1e3  # The last policy always takes action 0.
    checkpoint.save(tmp_path / "checkpoint.pt", state)
    assert evaluate(tmp_path)["mean_return"] < evaluate(tmp_path, best=True)["mean_return"] == 4
    main(["eval", str(tmp_path), "--best"])
    assert "Mean return 4 " in capsys.readouterr().out.splitlines()[-1]


@pytest.mark.parametrize(
    ("env", "settings"),
    [
        (GUESS, {"encoder": Encoder}),
        (GUESS, {"model": "fourier"}),
        ("fdiv/Chain-v0", {}),
        ("fdiv/Chain-v0", {"method": "paper"}),
    ],
    ids=["encoder", "fourier", "table", "paper's table"],
)
def test_a_warm_start_begins_where_the_other_run_ended(env, settings, tmp_path):
    def fail(*_):
        raise KeyboardInterrupt

    run(tmp_path / "old", env, **settings)
    again = {key: value for key, value in settings.items() if key != "model"}
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("fdiv_torch.training.online.OnlineRun.gather", fail)
        train(init_from=tmp_path / "old", out=tmp_path / "new", seed=5, alpha=1, **TINY | again)
    old, new = stored(tmp_path / "old"), stored(tmp_path / "new")
    assert same(old["policy"], new["policy"]) and new["counts"]["env_steps"] == 0
    values = [key for key in old["learner"] if "value_net" in key or key == "value"]
    assert values and all(old["learner"][key].equal(new["learner"][key]) for key in values)
    shutil.rmtree(tmp_path / "old")
    assert len(run(tmp_path / "new", env, resume=True, **again)) == 2


def test_a_warm_start_in_another_environment(tmp_path):
    old, new = tmp_path / "old", tmp_path / "new"
    run(old, Guess, wrappers=[f"{STACK}(2)"], env_kwargs={"length": 2}, eval_every=999, **LEARNS)
    flags = ["--init-from", str(old / "best.pt"), "--env", GUESS, "--out", str(new)]
    main(["train", *FLAGS, *flags])
    assert evaluate(new)["mean_return"] == 4
    for change, cause in [({"env": "CartPole-v1"}, "policy needs"), ({"hidden": [3]}, "hidden")]:
        with pytest.raises(RunError, match=cause):
            run(tmp_path / "refused", init_from=old, **change)


@pytest.mark.parametrize("name", ["v1_table", "v1_network"])
def test_a_warm_start_from_a_released_run(name, tmp_path):
    source = Path(__file__).parent / "fixtures" / name
    summary = train(init_from=source, out=tmp_path, steps=64, progress=False)
    assert summary["env"] == stored(source)["config"]["env"] and summary["iteration"] == 1


class Bonus(gym.RewardWrapper):
    def __init__(self, env, plus=0, times=1):
        super().__init__(env)
        self.plus, self.times = plus, times

    def reward(self, reward):
        return self.times * reward + self.plus


@pytest.mark.parametrize("way", ["config", "flags", "python"])
def test_wrappers_apply_in_order_and_everywhere(way, tmp_path):
    bonus, out = f"{__name__}:Bonus", tmp_path / "run"
    calls = [f"{STACK}(stack_size=3)", f"{bonus}(2, times=0)", f"{bonus}(times=5)"]
    if way == "config":
        tables = f'{{"{STACK}" = {{stack_size = 3}}}}, "{calls[1]}", "{calls[2]}"'
        (tmp_path / "my.toml").write_text(f"wrappers = [{tables}]")
        run(out, config=tmp_path / "my.toml")
    elif way == "flags":
        main(["train", "--env", GUESS, "--wrappers", *calls, *FLAGS, "--out", str(out)])
    else:
        run(out, wrappers=[*calls[:2], (Bonus, {"times": 5})])
    (row,) = run(out, resume=True, steps=96, eval_every=32)
    assert row["mean_return"] == row["eval_return"] == evaluate(out, env=Guess)["mean_return"] == 40
    assert load_policy(out).observation_space.shape == (3, 1)


@pytest.mark.parametrize(
    ("wrapper", "cause"),
    [
        ("gymnasium.wrappers:FrameStack(4)", "cannot be loaded"),
        (f"{STACK}(size=4)", "failed.*size"),
        (f"{STACK}(print(1))", "literal arguments"),
        ("builtins:repr", "must return a gymnasium.Env"),
    ],
)
def test_a_bad_wrapper_is_named(wrapper, cause, tmp_path):
    with pytest.raises(RunError, match=cause):
        run(tmp_path, wrappers=[wrapper])


@pytest.fixture
def no_display(monkeypatch):
    monkeypatch.setattr("os.environ", {"PATH": ""})


class Blinking(Guess):
    """Renders floats, at an odd size: red at even times, and blue at odd ones."""

    def __init__(self):
        self.metadata = {"render_fps": 10}

    def render(self):
        assert self.render_mode == "rgb_array"
        return np.tile([1.0 - self.time % 2, 0, self.time % 2], (15, 21, 1))


@pytest.mark.parametrize("name", ["a film.mp4", "a film.GIF"])
def test_a_video_shows_every_state(name, tmp_path, no_display):
    run(tmp_path, Blinking)
    result = evaluate(tmp_path, 2, env=lambda: Blinking(), video=tmp_path / name)
    assert result == evaluate(tmp_path, 2, env=Blinking)
    _, *frames = imageio_ffmpeg.read_frames(tmp_path / name)
    assert [(frame[0] > 200, frame[2] < 50) for frame in frames] == [
        (red, red) for red in [True, False, True, False, True] * 2
    ]


def test_a_video_from_the_command_line(tmp_path):
    pytest.importorskip("pygame")
    run(tmp_path, "CartPole-v1")
    main(["eval", str(tmp_path), "--episodes=1", "--max-steps=2", f"--video={tmp_path}/pole.mp4"])
    about, *frames = imageio_ffmpeg.read_frames(tmp_path / "pole.mp4")
    assert (about["size"], about["fps"], len(frames)) == ((600, 400), 50, 3)


@pytest.mark.filterwarnings("ignore:.*render_mode")
def test_a_video_that_fails_leaves_no_file(tmp_path, monkeypatch, no_display):
    run(tmp_path)
    before = set(tmp_path.iterdir())
    for name, cause in {"a.mp4": "rgb_array", "a.avi": r"\.gif", "b/a.gif": "cannot write"}.items():
        with pytest.raises(RunError, match=cause):
            evaluate(tmp_path, video=tmp_path / name)
    monkeypatch.setitem(sys.modules, "imageio_ffmpeg", None)
    with pytest.raises(RunError, match="video extra"):
        evaluate(tmp_path, video=tmp_path / "a.mp4")
    assert set(tmp_path.iterdir()) == before


@pytest.mark.parametrize("device", ["cuda:99", "gpu", "meta"])
def test_an_absent_device_gets_one_line(device, tmp_path):
    with pytest.raises(SystemExit, match=rf"^error: device '{device}' is not available.*cpu$"):
        main(["train", "--env", GUESS, "--device", device, "--out", str(tmp_path / "run")])
    assert not (tmp_path / "run").exists()


def test_a_checkpoint_from_a_gpu_loads_on_a_cpu(tmp_path, monkeypatch):
    old = tmp_path / "old"
    run(old, device="cpu:0")
    state, probs = stored(old), load_policy(old).probs([1.0])
    state["config"]["device"] = "cuda:99"
    with monkeypatch.context() as patch:
        patch.setattr("torch.serialization.location_tag", lambda storage: "cuda:99")
        checkpoint.save(old / "checkpoint.pt", state)
    with pytest.raises(RuntimeError, match="CUDA"):
        stored(old)
    assert load_policy(old).probs([1.0]).equal(probs) and evaluate(old, 1)["mean_length"] == 4
    run(tmp_path / "new", init_from=old)
    with pytest.raises(RunError, match="set device to cpu"):
        run(old, resume=True)
    assert len(run(old, resume=True, device="cpu", steps=96)) == 1
