"""The replay buffer, the learner that draws from it, and its runs."""

import shutil

import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium import spaces
from torch.testing import assert_close

from fdiv_torch import AlphaDivergence, Transitions, reweight
from fdiv_torch.learning import ReplayLearner
from fdiv_torch.learning.replay import actions as replay_actions
from fdiv_torch.learning.replay import update as replay
from fdiv_torch.learning.replay.buffer import ReplayBuffer
from fdiv_torch.learning.replay.sparse_inputs import SparseInputs
from fdiv_torch.models import NetworkPolicy
from fdiv_torch.training import RunError, evaluate, export, load_policy, train
from tests.guess import GUESS, Anything, Encoder, Guess, stored

SMALL = {"method": "replay", "hidden": (16,), "minibatch": 32, "progress": False, "gamma": 0.5}
SMALL |= {"critic_lr": 0.01, "policy_lr": 0.01, "steps": 512}


def counted_play(batches=30, steps=5, copies=3):
    """Each step of each episode has a number of its own, which is its observation and reward."""
    rng, now, fresh = np.random.default_rng(0), 100 * np.arange(1, copies + 1), 100 * copies
    for _ in range(batches):
        rows = []
        for _ in range(steps):
            ended, cut = rng.random((2, copies)) < 0.1
            rows.append(
                (1e9 + now[:, None], now % 2, 1.0 * now, 1e9 + now[:, None] + 1, ended, cut)
            )
            now = now + 1
            for copy in np.flatnonzero(ended | cut):
                now[copy] = fresh = fresh + 100
        yield Transitions.from_rollout(*map(np.stack, zip(*rows, strict=True)))


@pytest.mark.parametrize("size", [16, 70, 1000])
def test_returns_cross_batches_but_no_end_and_no_seam(size):
    buffer, twin, ends, rows = ReplayBuffer(size), ReplayBuffer(size), {}, 0
    for batch in counted_play():
        buffer.add(batch, None, None)
        twin.apply(buffer.changes())
        rows += len(batch)
        for number, ended, cut in zip(
            batch.reward.tolist(), batch.terminated, batch.truncated, strict=True
        ):
            ends[number] = "ended" if ended else "cut" if cut else ""
        for source in (buffer, twin):
            obs, action, total, discount, next_obs, *_ = source.sample(40, 0.5, 3, None)
            for first, *found in zip(
                obs[:, 0] - 1e9, action, total, discount, next_obs[:, 0] - 1e9, strict=True
            ):
                numbers = [float(first)]
                while len(numbers) < 3 and not ends[numbers[-1]] and numbers[-1] + 1 in ends:
                    numbers.append(numbers[-1] + 1)
                over = ends[numbers[-1]] == "ended"
                wanted = [first % 2, sum(x * 0.5**k for k, x in enumerate(numbers))]
                wanted += [0, found[3]] if over else [0.5 ** len(numbers), numbers[-1] + 1]
                assert found == wanted or size == 16  # So small a ring may drop an open episode.
                assert found[0] == wanted[0] and (found[2] == 0) <= over
    if size == 1000:  # Each observation is there once.
        assert buffer.written <= rows + [*ends.values()].count("cut") + 3


@pytest.mark.parametrize("alpha", [0, 1, 2])
def test_a_fixed_buffer_gives_the_solution_of_a_table(alpha, monkeypatch):
    """With the slow policy held uniform and no entropy, π is (5) for its own Q."""
    monkeypatch.setattr(replay_actions, "_CHOICE_ENTROPY", 0)
    div, successor = AlphaDivergence(alpha), torch.tensor([[1, 2], [2, 0], [0, 1]])
    reward, states = torch.tensor([[0, 1], [2, 0], [0.5, -1]]), torch.eye(3)
    q = torch.zeros(3, 2)
    for _ in range(40):
        exact = reweight(q, torch.full((2,), 0.5), div, 2.0).policy
        q = reward + 0.5 * (exact * q).sum(1)[successor]

    policy = NetworkPolicy(3, [2], hidden=[16])
    settings = {"eta": 2.0, "gamma": 0.5, "critic_lr": 0.01, "policy_lr": 0.005, "minibatch": 64}
    learner = ReplayLearner(policy, div, **settings)
    learner.log_entropy_weight.fill_(-14)
    monkeypatch.setattr(replay, "_TAU", 0.1)
    monkeypatch.setattr(replay, "_POLICY_TAU", 0)
    state, action = torch.arange(600) % 3, torch.arange(600) % 2
    cut, after = torch.ones(600, dtype=torch.bool), states[successor[state, action]]
    learner.update(Transitions(states[state], action, reward[state, action], after, truncated=cut))
    with torch.no_grad():
        assert_close(learner.q(policy.normalizer(states)).mean(0), q, atol=0.05, rtol=0)
        assert_close(learner.actor(states).softmax(1), exact, atol=0.02, rtol=0)


def test_an_input_that_is_mostly_zero_is_scaled_by_its_size_when_it_is_not():
    torch.manual_seed(0)
    obs = torch.randn(4096, 3) * torch.tensor([1e-3, 50, 0])
    obs[:, 1] *= torch.rand(4096) < 0.1
    statistics = SparseInputs(normalizer := NetworkPolicy(3, [2]).normalizer)
    for rows in obs.split(256):
        statistics.update(rows)
    assert normalizer.std.tolist() == pytest.approx([1e-3, 50, 0], rel=0.1)


@pytest.fixture(scope="module")
def dial_run(tmp_path_factory):
    out = tmp_path_factory.mktemp("dial")
    train(env=dial, out=out, **SMALL | {"steps": 1024, "eval_every": 1024})
    return out


def test_a_warm_start_from_a_policy_alone_is_kept(dial_run, tmp_path):
    gentle = SMALL | {"steps": 768, "policy_lr": 1e-9}
    train(env=dial, out=tmp_path / "next", init_from=str(dial_run / "best.pt"), **gentle)
    assert load_policy(tmp_path / "next").predict([[0], [1]]).ravel() == pytest.approx(
        [10, 15], abs=1
    )


def dial(**parts):
    pay = lambda cue, action: -abs(float(action[0]) - 10 - 5 * cue)  # noqa: E731
    return Guess(action_space=spaces.Box(0, 20, (1,)), pay=pay, **parts)


def test_real_actions_are_learned_and_exported_without_the_buffer(dial_run, tmp_path):
    shutil.copytree(dial_run, tmp_path, dirs_exist_ok=True)
    shutil.rmtree(tmp_path / "replay")
    export(tmp_path, tmp_path / "policy.onnx")
    obs = np.float32([[0], [1]])
    (actions,) = onnxruntime.InferenceSession(tmp_path / "policy.onnx").run(None, {"obs": obs})
    assert actions == pytest.approx(load_policy(tmp_path).predict(obs), abs=1e-4)
    assert actions.ravel() == pytest.approx([10, 15], abs=1)
    with pytest.raises(RunError, match="replay buffer lacks"):
        train(env=dial, out=tmp_path, resume=True, steps=2000)


def test_masks_and_pictures_beside_numbers(tmp_path):
    def env():
        space = spaces.Dict(picture=spaces.Box(0, 255, (8, 8), np.uint8), noise=spaces.Box(0, 1))
        return Guess(
            observation_space=space,
            action_space=spaces.Discrete(3),
            show=lambda cue: {
                "picture": np.full((8, 8), 255 * cue, np.uint8),
                "noise": np.float32([0.5]),
            },
            info=lambda cue: {"action_mask": [1, 1, 0]},
            pay=lambda cue, action: np.nan if action == 2 else float(action == cue),
        )

    train(env=env, out=tmp_path, **SMALL | {"critic_lr": 0.003, "policy_lr": 0.003})
    assert evaluate(tmp_path, env=env)["mean_return"] == 4
    slots = stored(tmp_path / "replay", stored(tmp_path)["replay"][-1][0])["slots"]
    assert {leaf.dtype for leaf in slots["obs"].values()} == {torch.uint8, torch.float32}


def test_a_resume_equals_never_stopping_and_old_rows_leave_the_disk(tmp_path):
    def env():
        return Guess(draw=lambda: np.float32([0.5]), cue=1)

    options = SMALL | {"env": env, "replay_size": 200, "checkpoint_seconds": 0, "encoder": Encoder}
    train(out=tmp_path / "whole", **options | {"steps": 448})
    train(out=tmp_path / "parts", **options | {"steps": 320})
    train(out=tmp_path / "parts", resume=True, **options | {"steps": 448})
    assert_close(*(stored(tmp_path / n)["learner"] for n in ("parts", "whole")), atol=0, rtol=0)
    assert len([*(tmp_path / "parts/replay").iterdir()]) == 4


def test_a_log_starts_the_buffer(tmp_path):
    rng = np.random.default_rng(0)
    cue, action = rng.integers(2, size=(2, 300))
    log = {"obs": 1.0 * cue, "action": action, "reward": 1.0 * (cue == action), "done": cue >= 0}
    summary = train(data=log, env=GUESS, out=tmp_path, **SMALL | {"steps": 4})
    assert summary["env_steps"] == 4 and evaluate(tmp_path)["mean_return"] == 4
    assert train(out=tmp_path, resume=True, steps=8, progress=False)["env_steps"] == 8


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"replay_size": 10**12}, r"needs 2\d,000.0 GB.*lower replay_size"),
        ({"env": lambda: Anything(action_space=spaces.MultiDiscrete([2, 2]))}, "not MultiDiscrete"),
        ({"env": lambda: Anything(action_space=spaces.Box(0, np.inf))}, "finite action bounds"),
        ({"model": "fourier"}, "needs model mlp"),
        ({"method": "default", "replay_size": 100}, "replay_size needs method replay"),
    ],
)
def test_what_replay_cannot_do_is_refused_before_it_begins(settings, cause, tmp_path):
    with pytest.raises(RunError, match=cause):
        train(out=tmp_path / "run", **SMALL | {"env": GUESS} | settings)
    assert not (tmp_path / "run").exists()


def fitted_to_noise(noise):
    """Q's error on a buffer of one-step episodes, and the share of uniform actions."""
    torch.manual_seed(0)
    obs, action = torch.rand(512, 2) * 2 - 1, torch.rand(512, 1) * 2 - 1
    signal, over = obs[:, 0] * action[:, 0], torch.ones(512, dtype=torch.bool)
    learner = ReplayLearner(NetworkPolicy(2, reals=1, hidden=(64, 64), squashed=True))
    learner.update(Transitions(obs, action, signal + noise * torch.randn(512), obs, over))
    fitted = learner.q(learner.policy.normalizer(obs), action).mean(0)[:, 0].detach()
    return (fitted - signal).std(), learner.policy.epsilon


def test_noisy_rewards_smooth_q_and_widen_the_search(monkeypatch):
    (error, epsilon), (noisy_error, noisy_epsilon) = fitted_to_noise(0), fitted_to_noise(3)
    assert error < 0.05 and epsilon < 0.01 and noisy_epsilon > 0.3
    monkeypatch.setattr(replay, "_MOST_WEIGHT_DECAY", 0)
    assert noisy_error < 0.8 * fitted_to_noise(3)[0]


def test_a_bound_below_adams_noise_holds_and_the_actor_still_learns():
    torch.manual_seed(0)
    policy, over = NetworkPolicy(2, reals=1, hidden=(16,), squashed=True), torch.ones(64) > 0
    learner, moved = ReplayLearner(policy, bound=0.01, policy_lr=0.1, minibatch=32), []
    for _ in range(60):
        obs, action = torch.randn(64, 2), torch.rand(64, 1) * 2 - 1
        batch = Transitions(obs, action, -((action[:, 0] - 0.5) ** 2), obs, over)
        moved.append(learner.update(batch)["policy_divergence"])
    assert np.median(moved[-10:]) < 0.03
    assert (policy.distribution(obs).mode - 0.5).abs().mean() < 0.1


def test_a_run_clears_what_a_kill_left_and_nothing_of_the_users(tmp_path):
    options = SMALL | {"env": dial, "out": tmp_path, "replay_size": 64, "checkpoint_seconds": 0}
    names = "replay/demonstrations.pt", "replay/000000000064.pt", "report.md", ".lock"
    mine = [tmp_path / name for name in names]
    mine[0].parent.mkdir()
    for path in mine:
        path.write_bytes(b"a week of work")
    train(**options | {"steps": 128})
    orphan = "000000009999" + stored(tmp_path)["replay"][0][0][12:]
    litter = [
        tmp_path / n for n in (f"replay/{orphan}", f"replay/.{orphan}.draft", ".best.pt.draft")
    ]
    for path in litter:
        path.touch()
    train(**options | {"steps": 192}, resume=True)
    assert not any(path.exists() for path in litter)
    assert {path.read_bytes() for path in mine} == {b"a week of work"}


def walk(reward, terminated=None):
    """Action 1 leads far out, and action 0 to the middle."""
    torch.manual_seed(0)
    obs, action = torch.randn(400, 2), torch.randint(2, (400,))
    next_obs = (0.1 + 2 * action[:, None]) * torch.randn(400, 2)
    return Transitions(obs, action, torch.zeros(400) + reward, next_obs, terminated)


@pytest.mark.parametrize("reward", [-1.0, 0.0, 5e4])
def test_with_one_reward_throughout_the_policy_seeks_rare_states(reward):
    """Acrobot is like this until its goal is found."""
    batch = walk(reward)
    learner = ReplayLearner(NetworkPolicy(2, [2], hidden=[16]), minibatch=32, gamma=0.5)
    learner.update(batch)
    assert learner.actor.distribution(batch.obs).log_probs[:, 1].exp().mean() > 0.7


@pytest.mark.parametrize("event", [walk(-2.0), walk(-1.0, torch.arange(400) == 7)])
def test_the_bonus_ends_for_good_at_the_first_event_and_in_a_resumed_run_too(event):
    buffer, resumed = ReplayBuffer(5000), ReplayBuffer(5000)
    for batch, eventless in ((walk(-1.0), True), (event, False), (walk(-1.0), False)):
        buffer.add(batch, None, None)
        resumed.apply(buffer.changes())
        assert buffer.eventless is resumed.eventless is eventless


@pytest.mark.parametrize("reward", [-1.0, 300.0])
def test_q_starts_at_the_level_of_the_first_rewards_and_only_then(reward):
    """Else a task with a cost for each step leaves it blind to the state."""
    learner = ReplayLearner(NetworkPolicy(2, [2], hidden=[16]), minibatch=32, updates_per_step=0.04)
    learner.update(walk(reward))
    assert float(learner.q.shift) == pytest.approx(100 * reward, rel=0.01)
    learner.update(walk(-reward))
    assert float(learner.q.shift) == pytest.approx(100 * reward, rel=0.05)
