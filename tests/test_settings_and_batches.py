"""What the learners and `train` do with their batches, settings and callbacks."""

import io
import sys
import traceback
from importlib.metadata import entry_points
from itertools import pairwise
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec
from torch import nn
from torch.distributions import Normal

from fdiv_torch import AlphaDivergence, Transitions
from fdiv_torch.learning import Learner, OfflineLearner, TableLearner
from fdiv_torch.models import NetworkPolicy, TablePolicy
from fdiv_torch.training import RunError, train
from tests.outcomes import attempt, learn, play, succeeded

pytestmark = pytest.mark.usefixtures("in_a_folder")


class Bell(nn.Module):
    """A Gaussian policy of two actions."""

    def __init__(self):
        super().__init__()
        self.mean, self.log_std = nn.Linear(3, 2), nn.Parameter(torch.zeros(2))
        nn.init.zeros_(self.mean.weight)
        nn.init.zeros_(self.mean.bias)

    def forward(self, obs):
        return Normal(self.mean(obs), self.log_std.exp())


def reported_and_true_divergence(div, pay):
    """Of one update, on one-step episodes in which only the size of the action counts."""
    policy, obs = Bell(), torch.randn(2048, 3)
    with torch.no_grad():
        action = policy(obs).sample()
        before = policy(obs).log_prob(action).sum(1)
    batch = Transitions(obs, action, pay * action.square().sum(1), obs, torch.ones(2048) > 0)
    figures = Learner(policy, nn.Linear(3, 1), div, iteration_steps=2048).update(batch)
    with torch.no_grad():
        ratio = (policy(obs).log_prob(action).sum(1) - before).exp()
    return figures["policy_divergence"], float(div.f(ratio).mean())


def pulls(action, reward, **more):
    """One-step episodes from a single state."""
    action, reward = torch.as_tensor(action), torch.as_tensor(reward, dtype=torch.float64)
    state = torch.zeros_like(action)
    return Transitions(state, action, reward, state, torch.ones(len(action)) > 0, **more)


def wandering(rows=320, length=60):
    """A log of real actions in time order. Its rewards are exact in binary, in any order."""
    generator = torch.Generator().manual_seed(0)
    path = torch.randn(rows + 1, 2, generator=generator)
    action = torch.randn(rows, 1, generator=generator)
    reward = 1 + torch.arange(rows) % 8 / 8
    return Transitions(path[:-1], action, reward, path[1:], torch.arange(1, rows + 1) % length == 0)


class Count(gym.Env):
    """Pays 1 a step, shows how many steps were taken, and has a time limit of four."""

    observation_space, action_space = spaces.Discrete(5), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.count = 0
        return 0, {}

    def step(self, action):
        self.count += 1
        return self.count, 1.0, False, self.count == 4, {}


class Turns(gym.Env):
    """Two of three actions are legal, and which ones changes at every step."""

    action_space = spaces.Discrete(3)
    observation_space = spaces.Dict(turn=spaces.Discrete(3), action_mask=spaces.MultiBinary(3))

    def __init__(self, in_info=False):
        self.in_info = in_info

    def look(self):
        self.barred = int(self.np_random.integers(3))
        mask = (np.arange(3) != self.barred).astype(np.int8)
        info = {"action_mask": mask} if self.in_info else {}
        return {"turn": self.barred, "action_mask": mask}, info

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.look()

    def step(self, action):
        assert action != self.barred, "a forbidden action was taken"
        obs, info = self.look()
        return obs, float(action), bool(self.np_random.random() < 0.2), False, info


STACK = "gymnasium.wrappers:FrameStackObservation(stack_size=2)"


def fdiv(monkeypatch, capsys, *words):
    """All that the command shows its user, with any exception that it lets through."""
    (script,) = entry_points(group="console_scripts", name="fdiv")
    monkeypatch.setattr(sys, "argv", ["fdiv", *words])
    monkeypatch.setattr(sys, "path", list(sys.path))
    ending = ""
    try:
        script.load()()
    except SystemExit as stop:
        ending = stop.code if isinstance(stop.code, str) else ""
    except Exception:
        ending = traceback.format_exc()
    return "".join(capsys.readouterr()) + ending


def register(monkeypatch, kind):
    monkeypatch.setitem(gym.registry, "Faulty-v0", EnvSpec("Faulty-v0", kind))
    return "train", "--env", "Faulty-v0", "--steps", "500", "--out", "run"


def test_the_reported_divergence_is_that_of_the_policy_that_results():
    """policy_divergence includes the whole of σ's step."""
    reported, true = reported_and_true_divergence(AlphaDivergence(0.5), pay=-1)
    assert reported == pytest.approx(true, rel=0.25)


def test_a_table_refuses_weights():
    """Action 0 is the better by the weights of its outcomes, and the worse by their count."""
    batch = pulls([0, 0, 1, 1], [1, -3, 0, 0], weight=torch.tensor([0.95, 0.05, 0.5, 0.5]))
    with pytest.raises(ValueError, match="weight"):
        TableLearner(TablePolicy(1, 2), steps=4).update(batch)


def test_held_out_rewards_do_not_reach_the_policy():
    """Some stretch of the log is held out, so reversing its rewards changes nothing learned."""
    log = wandering()

    def learned(reward):
        torch.manual_seed(0)
        policy = NetworkPolicy(2, reals=1, hidden=[8])
        changed = Transitions(log.obs, log.action, reward, log.next_obs, log.terminated)
        OfflineLearner(policy, changed, updates=20).update(torch.Generator().manual_seed(0))
        return nn.utils.parameters_to_vector(policy.parameters())

    def reversed_at(first):
        reward = log.reward.clone()
        reward[first : first + 8] = reward[first : first + 8].flip(0)
        return reward

    usual = learned(log.reward)
    assert torch.equal(learned(log.reward), usual)
    assert any(torch.equal(learned(reversed_at(first)), usual) for first in range(0, 320, 8))


def test_a_rare_prize_that_is_cut_is_reported():
    """One prize of 1,000 in 250 tries is cut to 100 times the steady 0.01, with a warning."""
    batch = pulls([0] * 250 + [1] * 250, [0.01] * 250 + [0] * 249 + [1000])
    policy = TablePolicy(1, 2)
    outcome = attempt(TableLearner(policy, steps=500).update, batch)
    assert "a reward of size 1000" in outcome.said and "counts as 1," in outcome.said


def test_the_papers_table_notices_a_value_that_has_run_away():
    """A value of a billion, where rewards of 1 allow 10, stops a table as it does a network."""
    value = nn.Embedding.from_pretrained(torch.zeros(3, 1, dtype=torch.float64), freeze=False)
    learner = Learner(TablePolicy(3, 2), value, method="paper", gamma=0.9, td_lambda=0.9)
    obs, action = torch.tensor([0, 1] * 32), torch.randint(2, (64,))
    batch = Transitions(obs, action, action.double(), obs + 1, truncated=obs == 1)
    learner.update(batch)
    value.weight.data[2] = 1e9
    with pytest.raises(RunError, match="diverged"):
        learner.update(batch)


def test_td_lambda_none_means_for_a_learner_what_it_does_for_the_loss():
    """None is the one-step dual, as in DualLoss; it is never 0.9."""
    policy, value = NetworkPolicy(3, [2]), nn.Linear(3, 1)
    assert Learner(policy, value, td_lambda=None).dual.td_lambda is None


def assert_floor_holds(etas_under):
    """Where η falls fast by itself, a floor at its recent peak holds it up."""

    def steepest(etas):
        return min(after / before for before, after in pairwise(etas))

    assert steepest(etas_under()) < 0.7
    assert steepest(etas_under(eta_floor=1)) > 0.85


def test_eta_floor_holds_for_a_table_under_a_bound():
    """The gap between two actions shrinks, and η stays near its peak."""

    def etas_under(**floor):
        learner = TableLearner(TablePolicy(1, 2), steps=1, bound=0.01, **floor)
        batches = (pulls([0, 1] * 50, [0, prize] * 50) for prize in (1, -0.8, 0))
        return [learner.update(batch)["eta"] for batch in batches]

    assert_floor_holds(etas_under)


def test_eta_floor_holds_for_a_log_under_a_bound():
    """Two actions prove to be worth nearly the same, and η stays near its peak."""
    # Action 0 pays 1 now. Action 1 leads to a state that pays 0.01 a step for ever.
    obs, action = torch.tensor([0, 0, 1, 1]), torch.tensor([0, 1, 0, 1])
    reward, ended = torch.tensor([1, 0, 0.01, 0.01]), torch.tensor([True, False, False, False])
    log = Transitions(obs, action, reward, torch.ones_like(obs), ended)

    def etas_under(**floor):
        learner = OfflineLearner(TablePolicy(2, 2), log, updates=300, gamma=0.99, **floor)
        return [learner.update()["eta"] for _ in range(3)]

    assert_floor_holds(etas_under)


class Bowl(gym.Env):
    """One step, which pays by how far the observation is from 0."""

    observation_space = action_space = spaces.Box(-1, 1, (1,), np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.obs = self.np_random.uniform(-1, 1, 1).astype(np.float32)
        return self.obs, {}

    def step(self, action):
        return self.obs, 10 * abs(float(self.obs[0])), True, False, {}


def test_a_warm_start_from_a_log_begins_its_value_function_anew():
    """Under activation tanh, the first batch finds no values, and not garbled ones."""
    obs, action = np.random.default_rng(0).uniform(-1, 1, (2, 1000, 1)).astype(np.float32)
    log = {"obs": obs, "action": action, "reward": 10 * abs(obs), "terminated": np.ones(1000, bool)}
    succeeded(learn(log, "old", env=Bowl, activation="tanh", hidden=[32, 32], updates=300))
    rows = []
    succeeded(attempt(train, env=Bowl, init_from="old", out="new", steps=512, callback=rows.append))
    foreseen = rows[0]["explained_variance"]
    assert foreseen == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("setting", [{"entropy_bonus": 0.5}, {"method": "paper"}], ids=str)
def test_the_offline_learner_names_a_setting_that_does_not_apply(setting):
    """It warns of what it would ignore."""
    given = NetworkPolicy(2, reals=1), wandering()
    outcome = attempt(
        OfflineLearner, *given, updates=20, **setting, refusals=(ValueError, TypeError)
    )
    assert succeeded(outcome) and f"{next(iter(setting))} will be ignored" in outcome.said


def test_a_callback_that_returns_a_count_does_not_end_the_run_in_silence():
    """`file.write` returns a number: the run says that the callback ended it."""
    notes = io.StringIO()
    outcome = attempt(
        train,
        env="CartPole-v1",
        steps=1536,
        out="run",
        callback=lambda row: notes.write(f"{row['iteration']}\n"),
        refusals=(RunError, TypeError),
    )
    assert "callback ended the run" in outcome.said and succeeded(outcome)["stopped"] == "callback"


def recorded(steps=50, copies=2):
    """(steps, copies) buffers from the plain loop over a vector environment of `Count`."""
    envs = gym.vector.SyncVectorEnv([Count] * copies)
    assert envs.metadata["autoreset_mode"] is gym.vector.AutoresetMode.NEXT_STEP
    (obs, _), rows, rng = envs.reset(seed=0), [], np.random.default_rng(0)
    for _ in range(steps):
        action = rng.integers(2, size=copies)
        next_obs, reward, terminated, truncated, _ = envs.step(action)
        rows.append((obs, action, reward, next_obs, terminated, truncated))
        obs = next_obs
    names = "obs", "action", "reward", "next_obs", "terminated", "truncated"
    return dict(zip(names, map(np.stack, zip(*rows, strict=True)), strict=True))


def test_the_reset_steps_of_a_vector_environment_are_pointed_out_in_a_rollout():
    with pytest.warns(UserWarning, match="reset steps"):
        Transitions.from_rollout(**recorded())


def test_the_reset_steps_of_a_vector_environment_are_left_out_of_a_log():
    """With a column for the copy, they are found."""
    log = {name: buffer.ravel() for name, buffer in recorded().items()}
    outcome = learn(log | {"env": np.arange(100) % 2}, gamma=0.9)
    assert succeeded(outcome) and "Left out 20 rows that only reset" in outcome.said


class Settles(gym.Env):
    """Its first episode costs 5 at once. The second pays 1 a step, and never ends."""

    observation_space, action_space = spaces.Box(-1, 1, (1,), np.float32), spaces.Discrete(2)
    fallen = False

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        falls, self.fallen = not self.fallen, True
        return np.zeros(1, np.float32), -5.0 if falls else 1.0, falls, False, {}


def test_mean_return_does_not_pass_off_old_episodes_as_new():
    """Long after the last episode ended, its return is not the result without a word."""
    outcome = play(Settles, steps=10_240, critic_steps=2, policy_steps=2)
    assert succeeded(outcome)["mean_return"] is None and "No episode has ended" in outcome.said


def test_a_callback_can_compare_mean_return_from_the_first_row():
    """Before any episode has ended, the key is there and does not pass for a good return."""
    summary = succeeded(play("Pendulum-v1", steps=1024, callback=lambda r: r["mean_return"] > -1))
    assert summary["env_steps"] == 1024


def test_a_run_that_a_callback_ends_is_evaluated():
    """The evaluation at the end, and so best.pt, do not depend on how the run came to end."""
    options = {"steps": 20_000, "eval_every": 10_000, "eval_episodes": 2}
    summary = succeeded(play("CartPole-v1", callback=lambda row: True, **options))
    assert summary["env_steps"] < 10_000
    assert Path("run/best.pt").is_file() and "eval_return" in summary


class Silent(Count):
    def step(self, action):
        return self.wait_for_the_simulator()

    def wait_for_the_simulator(self):
        raise TimeoutError


def test_an_exception_with_no_text_is_named_by_its_type(monkeypatch, capsys):
    """The command does not end on a bare "error:"."""
    shown = fdiv(monkeypatch, capsys, *register(monkeypatch, Silent))
    assert "TimeoutError" in shown, shown.splitlines()[-1]


def test_a_flag_shows_the_traceback(monkeypatch, capsys):
    """The help offers a flag, and with it an error shows where it was raised."""
    command = register(monkeypatch, Silent)
    assert "--traceback" in fdiv(monkeypatch, capsys, "--help")
    assert "wait_for_the_simulator" in fdiv(monkeypatch, capsys, "--traceback", *command)


@pytest.mark.parametrize(
    ("name", "value", "ours"),
    [
        ("learning_rate", 0.001, "policy_lr"),
        ("ent_coef", 0.02, "entropy_bonus"),
        ("total_timesteps", 512, "steps"),
    ],
)
def test_the_names_of_stable_baselines_lead_to_ours(name, value, ours):
    """The hint names the setting that means the same, not the one that is spelled most alike."""
    with pytest.raises(RunError, match=f"unknown key '{name}'; here it is {ours}"):
        train({"env": "CartPole-v1", name: value})


def test_a_stacked_mask_is_read_from_the_newest_frame():
    """Frames can be stacked over an observation that holds its mask, which is still obeyed."""
    assert succeeded(play(Turns, wrappers=[STACK]))["env_steps"] == 512


class Shades(gym.Env):
    """A picture of floats from 0 to 1, with one half lit."""

    observation_space = spaces.Box(0, 1, (24, 24, 3), np.float32)
    action_space = spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.lit, self.picture = int(self.np_random.integers(2)), np.zeros((24, 24, 3), np.float32)
        self.picture[12 * self.lit : 12 * self.lit + 12] = 1
        return self.picture, {}

    def step(self, action):
        return self.picture, float(action == self.lit), True, False, {}


def test_the_flattening_of_a_picture_of_floats_is_reported():
    """Dividing pixels by 255 does not swap the convolution for a flat layer in silence."""
    outcome = play(Shades)
    succeeded(outcome)
    assert "are float32, and so are flattened" in outcome.said


def test_many_copies_need_no_other_setting():
    assert succeeded(play("CartPole-v1", num_envs=1024, steps=1024))["env_steps"] == 1024


def test_a_given_eta_is_the_policys_however_small():
    """The critic is fitted at a far larger one."""
    rows = []
    play("CartPole-v1", steps=1024, eta=0.5, eta_decay=0.5, callback=rows.append)
    assert [row["eta"] for row in rows] == [0.5, 0.25]
