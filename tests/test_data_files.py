"""Each format of log on disk, written as its own library writes it."""

import json
import sys
import zipfile

import gymnasium as gym
import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from gymnasium.spaces import Box, Dict, Discrete, Tuple
from minari.data_collector import EpisodeBuffer
from minari.dataset.minari_storage import MinariStorage

from fdiv_torch.data import arrow_tables, pairing, raw
from fdiv_torch.errors import RunError
from tests.test_data import GIVEN, LATER, PAIRED, arrays, read, steps

CSV = """\
episode,obs_0,action,reward,terminated,truncated,note
a,0.0,0,1.0,false,false,café
a,1.0,1,2.0,false,false,
a,2.0,0,3.0,true,false,
b,10.0,1,4.0,false,false,
b,11.0,1,5.0,false,false,
b,12.0,0,6.0,false,true,
"""


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def hdf5(**entries):
    with h5py.File("log.h5", "w") as file:
        file.update(entries)
    return "log.h5"


def npz(**entries):
    np.savez_compressed("log.npz", **entries)
    return "log.npz"


def parquet(**entries):
    pq.write_table(pa.table({k: np.asarray(v).tolist() for k, v in entries.items()}), "log.parquet")
    return "log.parquet"


def text(content, encoding="utf-8"):
    with open("log.csv", "w", encoding=encoding, newline="") as file:
        file.write(content)
    return "log.csv"


def csv(**entries):
    rows = zip(*(np.ravel(column) for column in entries.values()), strict=True)
    return text("\n".join(",".join(map(str, row)) for row in [entries, *rows]))


WRITERS = [hdf5, npz, parquet, csv]


@pytest.mark.parametrize("write", WRITERS)
def test_every_format_gives_the_same_rows(write):
    assert steps(read(write(**arrays()))) == PAIRED
    assert steps(read(write(**arrays(next_obs=LATER)))) == GIVEN


@pytest.mark.parametrize("write", WRITERS)
def test_every_format_names_the_file_the_row_and_the_column(write):
    path = write(**arrays(reward=[0, 0, 0, np.inf, 0, 0]))
    with pytest.raises(RunError, match=f"^{path}: row {5 if write is csv else 3}, column 'reward'"):
        read(path)


@pytest.mark.parametrize("write", WRITERS)
def test_a_log_past_the_limit_is_refused_unread(write, monkeypatch):
    path = write(**arrays())
    monkeypatch.setattr(raw, "LIMIT", 50)
    monkeypatch.delattr("fdiv_torch.data.table_logs.gather")
    with pytest.raises(RunError, match="past the limit"):
        read(path)


@pytest.mark.parametrize("write", [hdf5, npz, parquet])
def test_a_file_cut_short(write, tmp_path):
    path = tmp_path / write(**arrays())
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(RunError, match="cannot be read"):
        read(path)


@pytest.mark.parametrize(("write", "module"), [(hdf5, "h5py"), (csv, "pyarrow.csv")])
def test_a_missing_extra(write, module, monkeypatch):
    path = write(**arrays())
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(RunError, match=r"^reading .* needs the data extra"):
        read(path)


def test_a_moved_file_keeps_its_fingerprint(tmp_path):
    before = read(npz(**arrays())).fingerprint
    assert read((tmp_path / "log.npz").rename("moved")).fingerprint == before


def test_small_files_that_unpack_to_terabytes():
    with h5py.File(hdf5(**arrays(obs=None)), "a") as file:
        file.create_dataset("obs", (10**12, 4), "f4", chunks=True)
    with zipfile.ZipFile(npz(**arrays(obs=None)), "a") as file, file.open("obs.npy", "w") as entry:
        header = {"descr": "<f4", "fortran_order": False, "shape": (10**12, 4)}
        np.lib.format.write_array_header_1_0(entry, header)
    for path in ("log.h5", "log.npz"):
        with pytest.raises(RunError, match=r"unpacks to 14,901\.2 GiB"):
            read(path)


@pytest.mark.parametrize("way", ["link", "virtual", "storage"])
def test_hdf5_never_leads_to_another_file(way):
    with h5py.File(hdf5(**arrays(obs=None)), "a") as file:
        if way == "link":
            file["obs"] = h5py.ExternalLink("other.h5", "obs")
        elif way == "virtual":
            layout = h5py.VirtualLayout((6,), "f4")
            layout[:] = h5py.VirtualSource("other.h5", "obs", (6,))
            file.create_virtual_dataset("obs", layout)
        else:
            file.create_dataset("obs", (6,), "f4", external="other.bin")
    with pytest.raises(RunError, match="'obs' is stored in another file"):
        read("log.h5")


def test_nothing_is_unpickled(tmp_path):
    with pytest.raises(RunError, match="'obs' is pickled"):
        read(npz(**arrays(obs=np.array([{}] * 6))))
    assert steps(read(npz(**arrays(infos=np.array([{}] * 6))))) == PAIRED
    (tmp_path / "log.pkl").write_bytes(b"\x80\x04N.")
    with pytest.raises(RunError, match="format is not known"):
        read("log.pkl")


def test_stable_baselines_npz():
    obs, action, reward, *_ = arrays().values()
    starts = [1, 0, 0, 1, 0, 0]
    path = npz(obs=obs, actions=action, rewards=reward, episode_starts=starts, episode_returns=[6])
    assert steps(read(path)) == [PAIRED[0], (1, 2, 2, "cut"), *PAIRED[3:]]


def test_d4rl():
    names = ["observations", "actions", "rewards", "terminals", "timeouts"]
    columns = dict(zip(names, (value.reshape(6, 1) for value in arrays().values()), strict=True))
    others = {"infos/action_log_probs": [np.nan], "metadata/algorithm": "SAC"}
    assert steps(read(hdf5(**columns, **others))) == PAIRED


def d3rlpy(**changes):
    flags = {"terminals": [0.0, 1, 1, 0, 0, 0], "episode_terminals": [0.0, 0, 1, 0, 0, 1]}
    return hdf5(**arrays(terminated=None, truncated=None, **flags | changes))


def test_d3rlpy_1_declares_the_kind_of_action():
    log = read(d3rlpy(version="1.0", discrete_action=True, action=[0.0, 1.0] * 3))
    assert steps(log) == PAIRED and log.action_space == Discrete(2)
    assert isinstance(read(d3rlpy(version="1.0", discrete_action=False)).action_space, Box)


def test_d3rlpy_without_a_version_is_one_row_late():
    log = read(d3rlpy(discrete_action=True, reward=[0, 2, 3, 0, 5, 6]))
    assert steps(log) == [(0, 2, 1, ""), (1, 3, 2, "end"), (10, 5, 11, ""), (11, 6, 12, "cut")]
    assert log.batch.action.tolist() == [0, 1, 1, 1]
    with pytest.raises(RunError, match=r"row 0, column 'reward'.*add a 'version'"):
        read(d3rlpy(discrete_action=True))


@pytest.mark.parametrize("suffixes", [[""], ["_0", "_1"]])
def test_d3rlpy_2(suffixes):
    obs, action, reward, *_ = arrays().values()
    entries = {"columns": ["observations", "actions", "rewards", "terminated"], "num_episodes": 2}
    for i, rows in enumerate([slice(3), slice(3, 6)]):
        entries |= {f"observations_{i}{suffix}": obs[rows] for suffix in suffixes}
        entries |= {f"actions_{i}": action[rows, None], f"rewards_{i}": reward[rows, None]}
        entries[f"terminated_{i}"] = i == 0
    log = read(hdf5(**entries, version="2.1"))
    assert steps(log) == PAIRED and len(log.batch.obs) == len(suffixes)


SPACES = Dict(a=Box(0, 20), b=Tuple([Discrete(5), Box(0, 255, (32, 32), np.uint8)])), Box(-4, 4)


def minari(folder, form="hdf5", action=2.0):
    folder.mkdir(parents=True)
    storage = MinariStorage.new(folder / "data", *SPACES, data_format=form)
    for i in range(2):
        a = np.arange(4, dtype="f4")[:, None] + 10 * i
        episode = EpisodeBuffer(
            observations={"a": a, "b": (np.arange(4), np.full((4, 32, 32), 128, np.uint8))},
            actions=np.full((3, 1), action, "f4"),
            rewards=[1.0 + 3 * i, 2.0 + 3 * i, 3.0 + 3 * i],
            terminations=[False, False, i == 0],
            truncations=[False, i == 1, i == 1],  # It outlasts its time limit.
        )
        storage.update_episodes([episode])
    return folder


@pytest.mark.parametrize("form", ["hdf5", "arrow"])
def test_minari_by_folder_or_id(form, tmp_path, monkeypatch):
    folder = minari(tmp_path / "sets/mine/toy-v0", form)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "sets"))
    for source in (folder, folder / "data", "mine/toy-v0"):
        log = read(source)
        assert steps(log) == GIVEN and (log.observation_space, log.action_space) == SPACES
        assert (log.batch.action == 0.5).all() and (log.batch.next_obs[2] == 128).all()
    with pytest.raises(RunError, match="no such file, nor a Minari data set"):
        read("mine/toy-v1")


def test_actions_outside_the_space_of_their_own_file_are_clipped(tmp_path):
    folder = minari(tmp_path / "toy", action=5.0)
    log = read(folder)
    assert (log.batch.action == 1).all() and "Clipped 6" in log.description
    assert read(folder, spaces=SPACES).fingerprint == log.fingerprint


def test_minari_without_spaces_makes_no_environment(tmp_path, monkeypatch):
    path = minari(tmp_path / "toy") / "data/metadata.json"
    metadata = json.loads(path.read_text()) | {"env_spec": gym.spec("CartPole-v1").to_json()}
    del metadata["action_space"]
    path.write_text(json.dumps(metadata))
    monkeypatch.delattr(gym, "make")
    log = read("toy")
    assert steps(log) == GIVEN and "guessed" in log.description


@pytest.mark.parametrize(
    ("content", "encoding"),
    [
        (CSV, "utf-8-sig"),
        (CSV.upper().replace("\n", "\r\n"), "cp1252"),
        (CSV.replace(",", "\t"), "utf-16"),
        (CSV.replace(",", ";").replace(".", ","), "utf-8"),
        (CSV.replace(",", " , ").replace("false", "0").replace("true", "1"), "utf-8"),
        ("My log\n\n" + CSV.replace("\nb,10", "\n \n\n,,,,,,\nb,10") + "\n\n", "utf-8"),
        (CSV.replace("café", '"one,\ntwo"'), "utf-8"),
    ],
)
def test_csv_as_spreadsheets_save_it(content, encoding):
    assert steps(read(text(content, encoding))) == PAIRED


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("b,11.0,1", "b,11.0,", "row 6, column 'action': the value is missing"),
        ("b,11.0", "\n \nb,inf", "row 8, column 'obs_0': inf"),
        ("b,11.0", 'b,"1,10"', "row 6, column 'obs_0': '1,10' is not a number"),
        ("b,11.0,1", "b,11.0,left", "row 6, column 'action': 'left' is not a number"),
        ("b,11.0,1", "b,11.0", "row 6 has 6 cells, but the header has 7"),
        ("b,11.0", ",11.0", "row 6, column 'episode': the value is missing"),
        ("b,11.0", ",,,,,,lost\nb,11.0", "row 6, column 'action': the value is missing"),
        ("café", '"café', "row 2: a quote is not closed"),
        ("note", "obs_0", "'obs_0', 'obs_0' compete"),
        (CSV, "", "it is empty"),
    ],
)
def test_csv_faults(old, new, message):
    with pytest.raises(RunError, match=f"^log.csv: .*{message}"):
        read(text(CSV.replace(old, new)))


def test_numbered_columns_are_in_numeric_order():
    names = sorted(range(12), key=str)
    columns = {f"obs_{i}": [i + 0.5] * 6 for i in names}
    columns |= {f"next_obs_{i}": [-i] * 6 for i in reversed(names)}
    log = read(csv(**arrays(obs=None, action_prob=[0.5] * 6, **columns)))
    assert log.batch.obs[0][0].tolist() == [i + 0.5 for i in range(12)]
    assert log.batch.next_obs[0][0].tolist() == [-i for i in range(12)]
    assert log.action_space == Discrete(2) and "Not used: 'action_prob'" in log.description


def test_columns_named_by_flags():
    obs, action, reward, end, cut = arrays().values()
    path = csv(Stock=obs, next_stock=LATER, price=action, profit=reward, terminal=end, timeout=cut)
    log = read(path, obs_columns=("stock",), action_columns=("price",), reward_column="profit")
    assert steps(log) == GIVEN


def test_dates_order_an_export_that_is_newest_first():
    dates = [f"2024-01-0{day}" for day in range(1, 7)]
    data = arrays(episode=[0, 0, 0, 1, 1, 1], timestamp=dates)
    log = read(csv(**{name: column[::-1] for name, column in data.items()}))
    assert steps(log) == PAIRED[3:] + PAIRED[:3]


def test_parquet_structs_and_gaps():
    rows = [{"x": [x, 0], "y": 1} for x in arrays()["obs"][:, 0].tolist()]
    log = read(parquet(**arrays(obs=rows)))
    assert steps(log) == PAIRED and log.observation_space["y"] == Discrete(2)
    rows[4]["x"][1] = None
    with pytest.raises(RunError, match="row 4, column 'obs/x': None is not a number"):
        read(parquet(**arrays(obs=rows)))


@pytest.mark.parametrize("write", [csv, parquet])
def test_a_log_of_many_blocks(write, monkeypatch):
    monkeypatch.setattr(arrow_tables, "_BLOCK_BYTES", 256)
    monkeypatch.setattr(pairing, "_BLOCK", 16)
    row = np.arange(200)
    action = np.array([*row[:-1].tolist(), 0.5], object)  # The first blocks look like integers.
    log = read(write(obs=row, action=action, reward=row, episode=[f"e{i % 4}" for i in row]))
    order = row[:196].reshape(49, 4).T.ravel().tolist()
    assert steps(log) == [(i, i, i + 4, "cut" * (i >= 192)) for i in order]
    assert log.batch.action[:, 0].numpy() == pytest.approx(np.array(order) / 99 - 1, abs=1e-6)
