"""Outside formats and libraries: logs, spaces, devices, exports and TensorBoard."""

import csv
import datetime
import errno
import json
import os
import re
import uuid
from pathlib import Path

import gymnasium as gym
import h5py
import numpy as np
import onnxruntime
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from gymnasium import spaces
from minari.data_collector import EpisodeBuffer
from minari.dataset.minari_storage import MinariStorage
from minari.serialization import serialize_space
from tensorboard.backend.event_processing.data_provider import MultiplexerDataProvider
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams.hparams_plugin import HParamsPlugin
from torch.overrides import TorchFunctionMode
from werkzeug.test import Client

import fdiv_torch
from fdiv_torch import Transitions
from fdiv_torch.data.log import Hints
from fdiv_torch.data.reading import read_log
from fdiv_torch.learning import Learner
from fdiv_torch.models import MLPValue, NetworkPolicy
from fdiv_torch.training import RunError, evaluate, export, load_policy, train
from tests.outcomes import attempt, learn, mentions, play, succeeded

pytestmark = pytest.mark.usefixtures("in_a_folder")


def columns():
    """Four episodes of five rows. The rewards 1 to 20 make the mean return 52.5."""
    row = np.arange(20)
    return {
        "episode": row // 5,
        "obs": row + 0.5,
        "action": row % 2,
        "reward": row + 1.0,
        "terminated": row % 5 == 4,
    }


def write_csv(table, delimiter=",", header=True):
    with open("log.csv", "w", newline="") as file:
        writer = csv.writer(file, delimiter=delimiter)
        writer.writerows([list(table)] * header)
        writer.writerows(zip(*table.values(), strict=True))
    return "log.csv"


def write_parquet(table):
    pq.write_table(pa.table(table), "log.parquet")
    return "log.parquet"


def assert_whole(outcome):
    """The log of `columns` was read in full."""
    facts = succeeded(outcome)["log"]
    assert (facts["rows"], facts["episodes"]) == (20, 4)
    assert facts["mean_return"] == pytest.approx(52.5)


def assert_gap_is_named(outcome, column):
    lines = [line for line in outcome.said.splitlines() if column in line]
    assert any(mentions(line, "missing|blank|empty|null") for line in lines), outcome.said


class Cue(gym.Env):
    """One step, which pays for the action that matches the sign of the first part's cue."""

    action_space = spaces.Discrete(2)

    def __init__(self, observation_space, key):
        self.observation_space, self.key = observation_space, key

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.side = int(self.np_random.integers(2))
        self.obs = spaces.unflatten(
            self.observation_space, np.zeros(spaces.flatdim(self.observation_space), np.float32)
        )
        self.obs[self.key] = np.float32([2 * self.side - 1])
        return self.obs, {}

    def step(self, action):
        return self.obs, float(action == self.side), True, False, {}


def number():
    return spaces.Box(-1, 1, (1,), np.float32)


def keyed(*keys):
    """A factory of `Cue`, with the keys of its observations in this order."""
    return lambda: Cue(spaces.Dict([(key, number()) for key in keys]), "cue")


def lock_briefly(monkeypatch, name):
    """Make the first two replacements of a file fail, as on Windows while it is open elsewhere."""
    real, refused = os.replace, []

    def replace(source, target, **options):
        if Path(target).name == name and len(refused) < 2:
            refused.append(target)
            error = PermissionError(errno.EACCES, "Access is denied")
            error.winerror = 5
            raise error
        return real(source, target, **options)

    monkeypatch.setattr(os, "replace", replace)


@pytest.fixture
def doubles():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def hparams_tab(folder):
    """The settings and the metrics that TensorBoard would list, and the scalars that it has."""
    runs = EventMultiplexer()
    runs.AddRunsFromDirectory(folder)
    runs.Reload()
    plugin = HParamsPlugin(TBContext(data_provider=MultiplexerDataProvider(runs, folder)))
    page = Client(plugin.get_plugin_apps()["/experiment"]).post("/", data="{}")
    listed = json.loads(page.get_data())
    scalars = {tag for tags in runs.PluginRunToTagToContent("scalars").values() for tag in tags}
    settings = {entry["name"] for entry in listed["hparamInfos"]}
    return settings, {entry["name"]["tag"] for entry in listed["metricInfos"]}, scalars


def assert_export_acts_alike(space):
    """The model loads and follows the cue as the policy does."""
    succeeded(play(lambda: Cue(space, "cue"), steps=1024))
    export("run", "policy.onnx")
    model, policy = onnxruntime.InferenceSession("policy.onnx"), load_policy("run")
    assert len({given.name for given in model.get_inputs()}) == spaces.flatdim(space)
    env = Cue(space, "cue")
    for seed in range(6):
        obs, _ = env.reset(seed=seed)
        feed = {given.name: np.zeros((1, 1), np.float32) for given in model.get_inputs()}
        (action,) = model.run(None, feed | {"cue": obs["cue"][None]})
        assert action[0] == policy.act(obs)


class Writes(TorchFunctionMode):
    """Finds in-place arithmetic that puts any other tensor into one of the `host` tensors."""

    def __init__(self, host):
        super().__init__()
        self.host, self.moved, self.mixed = host, [], set()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result, name = func(*args, **kwargs or {}), getattr(func, "__name__", "")
        if name in ("cpu", "to", "tensor"):
            self.moved.append(result)
        in_place = re.fullmatch(r"[a-z]\w*[a-z]_|__i(add|sub|mul|truediv)__", name)
        if in_place and name not in ("copy_", "fill_"):
            safe = {id(tensor) for tensor in (*self.host.values(), *self.moved)}
            others = (*args[1:], *(kwargs or {}).values())
            if any(torch.is_tensor(other) and id(other) not in safe for other in others):
                self.mixed |= {key for key, tensor in self.host.items() if tensor is args[0]}
        return result


def test_real_actions_learn_on_another_device():
    """No buffer that stays on the CPU is updated in place from the networks' tensors."""

    def learner(device):
        return Learner(NetworkPolicy(3, reals=2).to(device), MLPValue(3).to(device))

    left = {name for name, buffer in learner("meta").named_buffers() if not buffer.is_meta}
    here, path = learner("cpu"), torch.randn(65, 3)
    batch = Transitions(path[:-1], torch.randn(64, 2), torch.randn(64), path[1:])
    with Writes({name: buffer for name, buffer in here.named_buffers() if name in left}) as writes:
        here.update(batch)
    assert not writes.mixed


def test_one_blank_timestamp_is_reported():
    """A log that is newest first must not lose its clock in silence over one empty cell."""
    table = columns() | {"timestamp": [f"2024-03-{day:02}T08:00:00" for day in range(1, 21)]}
    del table["terminated"]
    table["timestamp"][7] = ""
    outcome = learn(write_csv({name: column[::-1] for name, column in table.items()}))
    assert_gap_is_named(outcome, "timestamp")


def test_thousands_points_are_not_read_as_decimals():
    """In a file with semicolons and decimal commas, 1.250 is over a thousand."""
    table = columns() | {"obs": np.arange(20), "reward": ["750", "1.250"] * 10}
    outcome = learn(write_csv(table | {"price": ["2,50"] * 20}, ";"))
    assert succeeded(outcome)["log"]["mean_return"] == pytest.approx(5000)


def test_dict_keys_in_another_order():
    """Spaces that Gymnasium calls equal are played alike, each part by its key."""
    first, second = keyed("cue", "idle"), keyed("idle", "cue")
    assert first().observation_space == second().observation_space
    succeeded(play(first, steps=1024))
    assert evaluate("run", 20, env=first)["mean_return"] == 1
    assert succeeded(attempt(evaluate, "run", 20, env=second))["mean_return"] == 1


def test_a_checkpoint_that_is_briefly_locked(monkeypatch):
    """A run survives a reader that holds its checkpoint open for a moment."""
    lock_briefly(monkeypatch, "checkpoint.pt")
    assert succeeded(play("CartPole-v1"))["env_steps"] == 512


def test_arrow_tensor_columns_keep_their_shape():
    """A fixed_shape_tensor column of pictures gives observations of the declared shape."""
    pictures = np.random.default_rng(0).integers(256, size=(20, 12, 12, 3), dtype=np.uint8)
    obs = pa.FixedShapeTensorArray.from_numpy_ndarray(pictures)
    assert_whole(learn(write_parquet(columns() | {"obs": obs})))
    assert load_policy("run").observation_space.shape == (12, 12, 3)


def test_a_log_trains_when_the_default_dtype_is_float64(doubles):
    """torch.set_default_dtype does not break learning from a log of choices."""
    assert_whole(learn(columns()))
    assert load_policy("run").act([0.5]) in (0, 1)


def test_a_parquet_folder_as_spark_writes_it():
    """The parts of a folder are one log, and its marker and checksum files are passed over."""
    folder, table = Path("log.parquet"), pa.table(columns())
    folder.mkdir()
    for part in range(2):
        name = f"part-{part:05}-c000.snappy.parquet"
        pq.write_table(table.slice(10 * part, 10), folder / name)
        (folder / f".{name}.crc").write_bytes(b"crc\0")
    (folder / "_SUCCESS").touch()
    assert len(pq.read_table(folder)) == 20
    assert_whole(learn(folder))


def episodes(observations):
    """The log of `columns` by episode. `observations` gives the six of an episode."""
    table = columns()
    for rows in np.split(np.arange(20), 4):
        yield {
            "observations": observations(),
            "actions": table["action"][rows],
            "rewards": table["reward"][rows],
            "terminations": table["terminated"][rows],
            "truncations": np.zeros(5, bool),
        }


def write_minari(space, observations, **options):
    Path("set").mkdir()
    storage = MinariStorage.new(Path("set/data").absolute(), space, spaces.Discrete(2), **options)
    storage.update_episodes([EpisodeBuffer(**episode) for episode in episodes(observations)])
    return "set"


def assert_refused(source, cause):
    with pytest.raises(RunError, match=cause):
        read_log(source, Hints())


def test_a_data_set_of_minari_0_4():
    """With its metadata inside the HDF5 file, it is refused as being too old."""
    Path("set/data").mkdir(parents=True)
    with h5py.File("set/data/main_data.hdf5", "w") as file:
        file.attrs.update(total_episodes=4, total_steps=20, minari_version="~=0.4.3")
        file.attrs["observation_space"] = serialize_space(number())
        file.attrs["action_space"] = serialize_space(spaces.Discrete(2))
        for index, episode in enumerate(episodes(lambda: np.zeros((6, 1), np.float32))):
            group = file.create_group(f"episode_{index}")
            group.update(episode)
            group.attrs.update(id=index, total_steps=5)
    assert_refused("set", r"Minari 0\.4")


def test_minari_pictures_from_before_jpeg():
    """Minari 0.5.1 stored pictures raw with no flag: they are refused as too old."""
    space = spaces.Box(0, 255, (32, 32, 3), np.uint8)
    write_minari(space, lambda: np.full((6, 32, 32, 3), 9, np.uint8), jpeg_encoding=False)
    path = Path("set/data/metadata.json")
    metadata = json.loads(path.read_text()) | {"minari_version": "0.5.1"}
    del metadata["jpeg_encoding"]
    path.write_text(json.dumps(metadata))
    assert_refused("set", r"earlier Minari \(0\.5\.1\)")


def test_minari_observations_with_a_text_part():
    """A Text part, as MiniGrid's mission, is refused by its key."""
    space = spaces.Dict(place=number(), mission=spaces.Text(12))
    source = write_minari(
        space, lambda: {"place": np.zeros((6, 1), np.float32), "mission": ["goal"] * 6}
    )
    assert_refused(source, "'mission' is Text")


def test_the_npz_of_the_imitation_library():
    """One more observation an episode, split by `indices`: refused as that layout."""
    table = columns()
    np.savez_compressed(
        "log.npz",
        obs=np.arange(24, dtype=np.float32)[:, None],
        acts=table["action"],
        rews=table["reward"],
        infos=np.array([{}] * 20),
        terminal=np.array([True, True, False, True]),
        indices=np.array([5, 10, 15]),
    )
    assert_refused("log.npz", "imitation library")


def test_an_exported_model_names_no_folder_of_this_machine():
    """A model is made to be handed on, so it holds no path to the installed packages."""
    succeeded(play("CartPole-v1"))
    export("run", "policy.onnx")
    model = Path("policy.onnx").read_bytes()
    folders = [Path(package.__file__).parent for package in (fdiv_torch, torch)]
    assert [folder.name for folder in folders if os.fsencode(folder) in model] == []


def test_csv_with_a_line_break_in_a_quoted_name():
    """A heading that wraps inside its quotes, as spreadsheets save it, is one name."""
    assert_whole(learn(write_csv({"comment\n(optional)": ["fine"] * 20} | columns())))


def test_csv_with_commas_and_a_line_break_in_a_quoted_note():
    """A properly closed note is not taken for a quote that was left open."""
    notes = ["fine"] * 20
    notes[3] = "checked belts, pumps, fans, valves, seals, filters, wires\nall in order"
    assert_whole(learn(write_csv(columns() | {"note": notes})))


def test_csv_with_a_long_cell_in_an_unused_column():
    """A cell past the field limit of Python's csv module does not stop the reading."""
    assert_whole(learn(write_csv(columns() | {"dump": ["x" * 140_000, *["x"] * 19]})))


def test_csv_whose_first_decimal_comma_comes_late():
    """Decimal commas are read even if the first few hundred kilobytes hold whole numbers alone."""
    table = columns() | {"obs": np.arange(20), "reward": [*range(1, 19), "19,5", "19,5"]}
    assert_whole(learn(write_csv(table | {"note": ["x" * 30_000] * 20}, ";")))


def test_parquet_episodes_named_by_uuid():
    """Parquet's UUID type labels episodes as well as text does."""
    ids = [uuid.UUID(int=int(episode) + 1).bytes for episode in columns()["episode"]]
    assert_whole(learn(write_parquet(columns() | {"episode": pa.array(ids, pa.uuid())})))


def test_parquet_with_a_time_of_day():
    """A column `time` of Parquet's TIME type does not stop the reading."""
    clock = pa.array([datetime.time(8, minute) for minute in range(20)], pa.time64("us"))
    assert_whole(learn(write_parquet(columns() | {"time": clock})))


def test_the_hparams_tab_has_a_metric_for_a_log():
    """TensorBoard's table of runs lists some metric that a run on a log really writes."""
    succeeded(learn(columns(), out="runs/log"))
    settings, metrics, scalars = hparams_tab("runs")
    assert "alpha" in settings and scalars
    assert metrics & scalars


def test_the_hparams_tab_has_the_settings_of_every_run():
    succeeded(play("CartPole-v1", "runs/a", steps=8, bound=0.1))
    succeeded(play("CartPole-v1", "runs/b", steps=8, eta=2, td_lambda="off"))
    assert {"eta", "bound", "td_lambda"} <= hparams_tab("runs")[0]


def test_export_with_keys_that_join_to_one_name():
    parts = {"cue": number(), "arm.angle": number(), "arm": spaces.Dict(angle=number())}
    succeeded(play(lambda: Cue(spaces.Dict(parts), "cue")))
    with pytest.raises(RunError, match=r"both be named 'arm\.angle'"):
        export("run", "policy.onnx")


def test_export_with_an_empty_key_and_one_that_only_begins_like_the_mask():
    """An ordinary part named "action_mask.age" is not obeyed as a mask."""
    parts = {"cue": number(), "action_mask.age": number(), "": number()}
    assert_export_acts_alike(spaces.Dict(parts))


def test_a_csv_with_no_header_is_told_so():
    """The refusal says that the names are missing, and does not list numbers as names."""
    table = {name: columns()[name] for name in ("obs", "action", "reward")}
    outcome = learn(write_csv(table, header=False))
    assert mentions(outcome.refusal or "", "header|heading|column names"), outcome.said


def test_long_product_numbers_as_actions():
    """The answer is one of the logged numbers, to the last digit."""
    codes = 1234567890123456789 + np.arange(3)
    action = codes[np.arange(900) % 3]
    train(
        out="run",
        progress=False,
        updates=200,
        data={
            "obs": np.zeros(900, int),
            "action": action,
            "reward": 1.0 * (action == codes[1]),
            "terminated": np.ones(900, bool),
        },
    )
    assert int(load_policy("run").act(0)) == int(codes[1])


def test_huge_observations_are_refused():
    def make():
        space = gym.spaces.Box(-np.inf, np.inf, (4,), np.float64)
        return gym.wrappers.TransformObservation(
            gym.make("CartPole-v1"), lambda x: x.astype(float) * 1e160, space
        )

    with pytest.raises(RunError, match=r"observation is .* past the limit"):
        train(env=make, steps=1024, out="run", progress=False)


def test_a_file_name_that_is_not_utf8():
    name = os.fsdecode(b"caf\xe9.csv")
    with open(name, "w") as file:
        file.write("obs,action,reward,terminated\n" + "0,0,1,1\n0,1,0,1\n" * 20)
    assert succeeded(learn(name))["log"]["rows"] == 40


@pytest.mark.parametrize("seed", range(3))
def test_damage_to_an_hdf5_file_raises_nothing_but_a_refusal(seed):
    with h5py.File("log.h5", "w") as file:
        file.update(columns())
    whole, rng, refused = Path("log.h5").read_bytes(), np.random.default_rng(seed), 0
    for place in rng.choice(np.flatnonzero(np.frombuffer(whole, np.uint8)), 30):
        Path("log.h5").write_bytes(
            whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :]
        )
        refused += attempt(read_log, "log.h5", Hints()).refusal is not None
    assert refused


def test_a_factory_of_one_simulator_is_told_about_num_envs():
    simulator = gym.make("CartPole-v1")
    assert "num_envs = 1" in play(lambda: simulator).refusal
    outcome = play(lambda: simulator, num_envs=1, eval_every=256, eval_episodes=1)
    assert succeeded(outcome)["eval_return"] > 0 and "eval_env" in outcome.said
