"""What is understood of a log in memory: episodes, successors, spaces and faults."""

import sys
from importlib import import_module

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete, Tuple

from fdiv_torch import Transitions
from fdiv_torch.data.log import Hints
from fdiv_torch.data.reading import read_log
from fdiv_torch.errors import RunError
from fdiv_torch.spaces.actions import Actions


def arrays(**changes):
    """Three rows that terminate, and three that a time limit cuts off. None removes a column."""
    base = {
        "obs": np.array([[0], [1], [2], [10], [11], [12]], np.float32),
        "action": np.array([0, 1, 0, 1, 1, 0]),
        "reward": np.arange(1, 7, dtype=np.float32),
        "terminated": np.array([0, 0, 1, 0, 0, 0], bool),
        "truncated": np.array([0, 0, 0, 0, 0, 1], bool),
    }
    return {name: value for name, value in (base | changes).items() if value is not None}


def unflagged(**changes):
    return arrays(**{"terminated": None, "truncated": None} | changes)


def read(source, **hints):
    return read_log(source, Hints(**hints))


def steps(log):
    """(obs, reward, next_obs, how it ends) for each row."""
    batch = log.batch
    ends = [
        "end" * t + "cut" * c
        for t, c in zip(batch.terminated.tolist(), batch.truncated.tolist(), strict=True)
    ]
    obs, later = (part[0].reshape(len(batch), -1)[:, 0] for part in (batch.obs, batch.next_obs))
    return list(zip(obs.tolist(), batch.reward.tolist(), later.tolist(), ends, strict=True))


PAIRED = [(0, 1, 1, ""), (1, 2, 2, ""), (2, 3, 2, "end"), (10, 4, 11, ""), (11, 5, 12, "cut")]
LATER = np.array([[1], [2], [3], [11], [12], [13]], np.float32)
GIVEN = [(0, 1, 1, ""), (1, 2, 2, ""), (2, 3, 3, "end"), (10, 4, 11, ""), (11, 5, 12, "")]
GIVEN += [(12, 6, 13, "cut")]


def test_rows_are_paired_within_episodes_and_counted_before_any_is_dropped():
    data = arrays()
    log = read(data)
    assert steps(log) == PAIRED and log.batch.action.tolist() == [0, 1, 0, 1, 1]
    assert log.facts == {"rows": 6, "episodes": 2, "mean_return": 10.5}
    for words in ("6 rows in 2 episodes", "10.5", "Dropped 1", "(guessed): Discrete(2)"):
        assert words in log.description


def test_the_arrays_of_the_user_are_left_alone():
    data = arrays(truncated=np.array([1, 0, 0, 0, 0, 1]))
    read(data)
    assert (data["obs"] == arrays()["obs"]).all() and (data["reward"] == arrays()["reward"]).all()


@pytest.mark.parametrize("form", [np.ndarray.tolist, torch.from_numpy, lambda a: a.reshape(6, 1)])
def test_usual_names_and_forms(form):
    names = ["Observations", "ACTIONS", "rewards", "terminals", "timeouts", "nextState"]
    values = map(form, arrays(next_obs=LATER).values())
    assert steps(read(dict(zip(names, values, strict=True)))) == GIVEN


@pytest.mark.parametrize(
    "flags",
    [
        {"terminated": [0, 0, 1, 0, 0, 0], "truncated": [0, 0, 1, 0, 0, 1]},
        {"terminated": [0, 0, 1, 0, 0, 0]},
        {"done": [0, 0, 1, 0, 0, 1], "truncated": [0, 0, 0, 0, 0, 1]},
        {"done": [0, 0, 1, 0, 0, 1], "terminated": [0, 0, 1, 0, 0, 0]},
        {"terminals": [0, 1, 1, 0, 0, 0], "episode_terminals": [0, 0, 1, 0, 0, 1]},
        {"episode": list("bbbccc"), "terminated": [0, 0, 1, 0, 0, 0]},
        {"step": [0, 1, 2, 0, 1, 2], "terminated": [0, 0, 1, 0, 0, 0]},
    ],
)
def test_ways_to_mark_the_same_ends(flags):
    assert steps(read(unflagged(**flags))) == PAIRED


@pytest.mark.parametrize("name", ["done", "episode_starts", "episode"])
@pytest.mark.parametrize(
    ("lengths", "terminations", "words"),
    [([3, 9, 5, 9, 9], 2, "3 of the greatest length, 9"), ([3, 9, 5, 8], 4, "no time limit")],
)
def test_ends_without_a_reason_are_evaluated_at_by_their_lengths(
    name, lengths, terminations, words
):
    episode = np.repeat(np.arange(len(lengths) + 1), [*lengths, 2])
    change = np.diff(episode) != 0
    marks = {"done": [*change, False], "episode_starts": [True, *change], "episode": episode}
    log = read({"obs": episode / 2, "action": episode, "reward": episode, name: marks[name]})
    assert log.batch.terminated.sum() == terminations and words in log.description
    assert log.facts["episodes"] == len(lengths) + 1
    assert torch.equal(log.batch.obs[0], log.batch.next_obs[0])


def test_terminations_that_pile_up_at_one_length_are_questioned():
    log = read(unflagged(terminals=[0, 0, 1, 0, 0, 1]))
    assert log.batch.terminated.sum() == 2 and "If that is a time limit" in log.description


def test_a_log_with_no_end():
    log = read(unflagged())
    assert [row[2:] for row in steps(log)] == [(1, ""), (2, ""), (10, ""), (11, ""), (12, "cut")]
    assert log.facts["episodes"] == 1 and "No episode ends" in log.description


@pytest.mark.parametrize("flags", [{"done": [1] * 6}, {"terminated": [1] * 6}, {"ep": range(6)}])
def test_episodes_of_one_step(flags):
    log = read(unflagged(**flags))
    assert log.batch.terminated.tolist() == [True] * 6 and log.facts["mean_return"] == 3.5


@pytest.mark.parametrize(
    ("order", "labels"),
    [
        ([0, 3, 1, 4, 2, 5], {"episode": [4, 4, 4, 7, 7, 7]}),
        ([0, 3, 1, 4, 2, 5], {"episode": [0] * 6, "env_id": [0, 0, 0, 1, 1, 1]}),
        ([2, 5, 0, 4, 1, 3], {"episode": [4, 4, 4, 7, 7, 7], "t": [0, 1, 2, 0, 1, 2]}),
    ],
)
def test_interleaved_episodes(order, labels):
    assert steps(read({k: np.array(v)[order] for k, v in arrays(**labels).items()})) == PAIRED


def test_a_jump_in_next_obs_is_an_unmarked_time_limit():
    log = read(unflagged(next_obs=LATER, terminals=[0] * 6))
    assert [row[3] for row in steps(log)] == ["", "", "cut", "", "", "cut"]
    assert log.facts["episodes"] == 2 and "from row 2" in log.description


def test_the_observation_of_a_reset_is_no_successor():
    later = np.r_[arrays()["obs"][1:], [[13]]]
    log = read(unflagged(next_obs=later, truncated=[0, 1, 0, 1, 0, 1]))
    assert steps(log) == [(0, 1, 1, "cut"), (2, 3, 10, "cut"), (11, 5, 12, ""), (12, 6, 13, "cut")]


def test_a_rollout_with_nested_observations():
    data = {
        k: v.reshape(2, 3, *v.shape[1:]).swapaxes(0, 1) for k, v in arrays(next_obs=LATER).items()
    }
    for name in ("obs", "next_obs"):
        data[name] = {"z": np.zeros((3, 2, 8, 8), np.uint8), "a": data[name]}
    log = read(Transitions.from_rollout(**data))
    assert steps(log) == GIVEN and log.batch.stride == 1
    assert list(log.observation_space) == ["a", "z"] and log.batch.obs[1].dtype == torch.uint8


@pytest.mark.parametrize("name", ["weight", "group", "target"])
def test_what_cannot_be_honoured_is_refused(name):
    data = arrays(next_obs=LATER, **{name: np.array([1, 1, 2, 2, 3, 3])})
    for source in (data, Transitions(**data)):
        with pytest.raises(RunError, match=f"cannot honour '{name}'"):
            read(source)


@pytest.mark.parametrize(
    ("action", "kind", "space"),
    [
        ([0, 2, 3, 0, 2, 3], "auto", Discrete(4)),
        ([-1, 1, 1, 0, 1, 1], "auto", Discrete(3, start=-1)),
        ([True, False] * 3, "auto", Discrete(2)),
        ([[0, 5], [1, 7]] * 3, "auto", MultiDiscrete([2, 3], start=[0, 5])),
        ([20.0, 30.0] * 3, "auto", Box(20, 30, (1,), np.float64)),
        ([20.0, 30.0] * 3, "discrete", Discrete(11, start=20)),
        ([10, 5000] * 3, "continuous", Box(10, 5000, (1,), np.float64)),
    ],
)
def test_guessed_actions_decode_to_the_units_of_the_log(action, kind, space):
    log = read(arrays(action=action), action_kind=kind)
    assert log.action_space == space
    (decoded,) = Actions(space).decode(log.batch.action)
    assert decoded.flatten().tolist() == np.ravel(action[:5]).tolist()


def test_many_integers_are_amounts():
    amounts = np.arange(101)
    log = read({"obs": amounts * 50, "action": amounts, "reward": amounts, "done": [1] * 101})
    assert log.action_space == Box(0, 100, (1,), np.int64) and "amounts" in log.description
    assert log.batch.action[[0, 50, 100], 0].tolist() == [-1, 0, 1]
    assert log.observation_space == Box(-np.inf, np.inf, (1,), np.float64)


def test_a_small_integer_is_a_state():
    log = read(arrays(obs=[0, 1, 2, 10, 11, 12], next_obs=LATER.astype(int)))
    assert log.observation_space == Discrete(14) and log.batch.obs[0].shape == (6,)


@pytest.mark.parametrize(
    ("given", "kept"), [("u1", "uint8"), ("f4", "float32"), (">f4", "float32"), ("f8", "float64")]
)
def test_dtypes_are_kept(given, kept):
    log = read(arrays(obs=np.ones((6, 2), given)))
    assert log.observation_space.dtype == kept and log.batch.obs[0].dtype == getattr(torch, kept)


def test_given_spaces_come_first():
    both = Tuple([Discrete(13), Box(0, 1, (2,))]), Box(0, 4, (1,))
    log = read(arrays(obs=np.c_[arrays()["obs"], np.ones((6, 2))]), spaces=both)
    assert (log.observation_space, log.action_space) == both and steps(log) == PAIRED
    assert log.batch.obs[0].dtype == torch.int64 and log.batch.obs[1].shape == (5, 2)
    assert log.batch.action[:2].tolist() == [[-1], [-0.5]]


def test_columns_fill_a_dict_only_in_a_stated_order():
    both = Dict(goal=Box(0, 1), pos=Box(0, 20)), Discrete(2)
    data = arrays(obs=None, obs_pos=np.arange(6.0), obs_goal=np.ones(6))
    with pytest.raises(RunError, match="--obs-columns, in the order of the parts 'goal', 'pos'"):
        read(data, spaces=both)
    log = read(data, spaces=both, obs_columns=("obs_goal", "obs_pos"))
    assert log.batch.obs[1].flatten().tolist() == [0, 1, 2, 3, 4]


def test_the_fingerprint_is_of_what_was_understood():
    log = read(arrays())
    both = log.observation_space, log.action_space
    assert read(arrays(comment=[1] * 6), spaces=both).fingerprint == log.fingerprint
    changes = [{"reward": np.ones(6, "f4")}, {"action": [1, 2, 1, 2, 2, 1]}, {"obs": LATER}]
    assert log.fingerprint not in {read(arrays(**change)).fingerprint for change in changes}


ANY = Box(-np.inf, np.inf)


@pytest.mark.parametrize(
    ("changes", "hints", "message"),
    [
        ({"obs": np.where(np.eye(6, 2, -3), np.nan, 0)}, {}, r"row 3, column 'obs\[0\]': .* NaN"),
        ({"reward": [0, 0, 3e38, 0, 0, 0]}, {}, "row 2, column 'reward': 3e.38 is past"),
        ({"reward": [0, None, 0, 0, 0, 0]}, {}, "row 1, column 'reward': the value is missing"),
        ({"reward": np.ones((6, 2))}, {}, "'reward' needs one value a row"),
        ({"reward": [1, 2]}, {}, "'reward' has 2 rows, but 'obs' has 6"),
        ({"reward": None}, {}, "no reward column.*--reward-column"),
        ({"reward": [0, 0, 0, 0, 0, 1]}, {}, "row 5, column 'reward': the only rewards"),
        ({"obs": [[0]] * 4 + [[0, 1], [0]]}, {}, "row 4, column 'obs': the rows differ"),
        ({"state": [0] * 6}, {}, "'obs', 'state' compete.*--obs-columns"),
        ({"obs": None, "obs_0": LATER, "obs_2": LATER}, {}, "missing between 'obs_0' and 'obs_2'"),
        ({"next_obs": np.ones((6, 2))}, {}, "'next_obs' has the shape"),
        ({"next_obs_0": LATER}, {}, "'next_obs_0' follows none of 'obs'"),
        ({"terminated": [0, 0, 2, 0, 0, 0]}, {}, "row 2, column 'terminated': 2 is neither"),
        ({"terminated": None, "truncated": [1] * 6}, {}, "no row has a successor"),
        ({"episode": [1] * 6}, {}, "row 2, column 'terminated': an episode ends here"),
        ({"step": [0, 1, 2, 0, 1, 3]}, {}, "row 5, column 'step': rows are missing"),
        ({"step": [0, 0, 1, 1, 2, 2]}, {}, "row 1, column 'step': 0 is no later"),
        ({"action": [[10, 0], [5000, 1]] * 3}, {}, "codes from 10 to 5000.*--action-kind"),
        ({"action": [[0, 0], [0.5, 1]] * 3}, {"action_kind": "discrete"}, "row 1, column 'action"),
        ({"p": [1, 1, 0, 1, 1, 1]}, {"propensity_column": "p"}, "row 2, column 'p': 0 is no prob"),
        ({"w": [1, -1, 1, 1, 1, 1]}, {"weight_column": "w"}, "row 1, column 'w': a weight cannot"),
        ({"obs": [1, 2, "3x", 4, 5, 6]}, {}, "row 2, column 'obs': '3x' is not a number"),
        ({"obs": ["01/02/2024"] * 6}, {}, "row 0, column 'obs': .* set date_order"),
        (
            {"obs": ["Mar 3, 2024", "31 Sep 2024"] * 3},
            {},
            "row 1, column 'obs': .* not a date like",
        ),
        ({"episode": [*"aaa", None, *"bb"]}, {}, "row 3, column 'episode': the value is missing"),
        ({"episode": [0] * 6}, {"episode_column": "episode", "one_step": True}, "alternatives"),
        ({}, {"obs_columns": ("speed",)}, "--obs-columns names 'speed'"),
        ({}, {"spaces": (ANY, Discrete(1))}, "row 1, column 'action': 1 is not in Discrete"),
        ({}, {"spaces": (ANY, Box(0, 0.5))}, "row 1, column 'action': 1 is outside"),
        ({}, {"spaces": (Box(0, 1, (3,)), Discrete(2))}, "'obs' have the shape .1,."),
        ({}, {"spaces": (ANY, Discrete(2)), "action_kind": "continuous"}, "is against"),
    ],
)
def test_faults(changes, hints, message):
    with pytest.raises(RunError, match=f"^data: .*{message}"):
        read(arrays(**changes), **hints)


def test_arrays_need_no_extra(monkeypatch):
    monkeypatch.setattr("fdiv_torch.data", sys.modules["fdiv_torch.data"])  # To be put back.
    loaded = [name for name in sys.modules if name.startswith(("fdiv_torch.data", "pyarrow."))]
    for name in loaded:
        monkeypatch.delitem(sys.modules, name)
    for name in ("h5py", "minari", "pyarrow"):
        monkeypatch.setitem(sys.modules, name, None)
    assert steps(import_module("fdiv_torch.data.reading").read_log(arrays(), Hints())) == PAIRED


def test_labels_that_look_alike_are_named_and_accents_have_one_coding():
    log = read(arrays(obs=["é", "e\u0301", "on", "On", "on", "é"]))
    assert log.schema.observations[0].labels == ["On", "on", "é"]
    assert "'on', 'On' look alike" in log.description


def test_units_follow_their_rows_through_sorting_and_dropping():
    table = {"obs": np.arange(6.0), "action": [0, 1] * 3, "reward": [1.0] * 6}
    table |= {"episode": [0, 0, 1, 2, 1, 2], "truncated": [0, 1, 0, 0, 1, 1], "shop": [*"xxyxyx"]}
    log = read_log(table, Hints(unit_column="shop"))
    assert log.batch.obs[0].flatten().tolist() == [0, 2, 3]
    assert log.unit.tolist() == [0, 1, 0]
    assert read_log(table, Hints(unit_column="episode")).unit.tolist() == [0, 1, 2]
    assert read_log(table, Hints()).unit is None
