"""One table from every source, and its cells as people type them."""

import csv
import datetime as dt
import sys
import uuid
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from fdiv_torch.cli import main
from fdiv_torch.config.settings import Config
from fdiv_torch.data import arrow_tables
from fdiv_torch.data.log import Hints
from fdiv_torch.data.reading import read_log
from fdiv_torch.deploy.policy import Policy
from fdiv_torch.deploy.table_files import predict_file
from fdiv_torch.training import RunError, evaluate, load_policy, train

pytestmark = pytest.mark.usefixtures("in_a_folder")


def write(table, name="log.csv", delimiter=",", encoding="utf-8"):
    with open(name, "w", newline="", encoding=encoding) as file:
        csv.writer(file, delimiter=delimiter).writerows([table, *zip(*table.values(), strict=True)])
    return name


def parquet(table, name="log.parquet"):
    Path(name).parent.mkdir(exist_ok=True)
    pq.write_table(pa.table(table), name)
    return name


def read(source, **hints):
    return read_log(source, Hints(**{"one_step": True} | hints))


def log_of(obs, **more):
    rows = np.arange(len(obs))
    return {"obs": obs, "action": (rows % 2).tolist(), "reward": rows.tolist()} | more


def observed(source, **hints):
    return read(source, **hints).batch.obs[0].flatten().tolist()


def policy_for(log):
    """Untrained, but with weights by which every column matters."""
    policy = Policy(log.observation_space, log.action_space, Config(model="mlp"), None, log.schema)
    policy.net.normalizer.update(policy.observations.encode([*log.batch.obs]))
    policy.net.head.weight.data.normal_()
    return policy


def predicted(policy, source, **forms):
    predict_file(policy, Path(source), Path("out.csv"), **forms)
    with open("out.csv", newline="", encoding="utf-8") as file:
        return [*csv.DictReader(file)]


def random_table(rng, rows=60):
    def pick(options):
        return [options[at] for at in rng.integers(len(options), size=rows)]

    def moments(step):
        return [dt.datetime(2024, 1, 1) + int(n) * step for n in rng.integers(10**4, size=rows)]

    kinds = [
        (rng.normal(size=rows) * 10.0 ** rng.integers(-8, 9)).tolist(),
        rng.uniform(1, 999, rows).round(3).tolist(),
        rng.integers(-5, 10**6, rows).tolist(),
        pick([True, False]),
        pick(["yes", "no"]),
        pick(["north", "a, b", 'say "hi"', "two\nlines", "Köln", "NA"]),
        pick(["007", "010", "123"]),
        pick(["1,078.6", "12.25", "900"]),
        [moment.date() for moment in moments(dt.timedelta(1))],
        moments(dt.timedelta(milliseconds=12_345)),
        [f"{moment:%d/%m/%Y}" for moment in moments(dt.timedelta(1))],
    ]
    table = {}
    for at in rng.permutation(len(kinds))[: rng.integers(2, 8)]:
        gaps = rng.random(rows) < rng.choice([0, 0.2])
        table[f"x_{at}"] = [None if gap else x for gap, x in zip(gaps, kinds[at], strict=True)]
    actions = [["none", "5% off", "gift"], [2, 5, 9], [4.99, 9.99], rng.random(rows).tolist()]
    table |= {"action": pick(actions[rng.integers(4)]), "reward": rng.normal(size=rows).tolist()}
    return table | {"customer": pick([[*"abcde"], [30, 1, 200]][rng.integers(2)])}


@pytest.mark.parametrize("seed", range(12))
def test_a_random_table_gives_one_log_and_one_prediction_from_every_source(seed, monkeypatch):
    monkeypatch.setattr(arrow_tables, "_BLOCK_BYTES", 1024)
    table = random_table(np.random.default_rng(seed))
    frames = table, pd.DataFrame(table), pl.DataFrame(table), pa.table(table)
    files = write(table), parquet(table)
    hints = {"obs_columns": ("x_*",), "episode_column": "customer", "one_step": False}
    first, *others = (read(source, **hints) for source in (*frames, *files))
    for log in others:
        assert (log.fingerprint, log.schema) == (first.fingerprint, first.schema)
        assert log.description.partition(":")[2] == first.description.partition(":")[2]
    policy = policy_for(first)
    wanted = policy.predict(table).tolist()
    for frame in frames:
        assert policy.predict(frame).tolist() == wanted
    for file in files:
        assert [type(wanted[0])(row["recommended"]) for row in predicted(policy, file)] == wanted


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["1,078.6", "-12,345,678", "0.5"], [1078.6, -12345678, 0.5]),
        (["1 078,6", "1\u202f078", "\u22122,5"], [1078.6, 1078, -2.5]),
        (["1.078,6", "12.500", "900"], [1078.6, 12500, 900]),
        (["1'078.6", "1,00,000", "1.5E+03"], [1078.6, 100000, 1500]),
        (["$1,078.60", "-$5", "($2.50)"], [1078.6, -5, -2.5]),
        (["360.29-", "\uff11\uff0e\uff15"], [-360.29, 1.5]),
        (["12,5 %", "100%"], [0.125, 1]),
        (["0,125", "1,250"], [0.125, 1.25]),
        (["-0.125", "1.250", "7"], [-0.125, 1.25, 7]),
    ],
)
def test_numbers_as_they_are_typed(cells, numbers):
    assert observed(log_of(cells)) == observed(write(log_of(cells), delimiter="\t")) == numbers


@pytest.mark.parametrize(
    "form",
    [
        *("%d/%m/%Y", "%-m/%-d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d %b %Y", "%d-%b-%y", "%d/%m/%y"),
        *(
            "%B %-d, %Y",
            "%A, %d %B %Y",
            "%m/%d/%Y %-I:%M %p",
            "%d.%m.%Y %H:%M:%S",
            "%Y-%m-%d %-H:%M",
        ),
    ],
)
def test_dates_as_they_are_typed(form):
    moments = [dt.datetime(2024, 6, 30, 9, 5), dt.datetime(1999, 2, 1, 13, 0)]
    true = [moment if "%M" in form else moment.date() for moment in moments]
    assert observed(write(log_of([f"{x:{form}}" for x in moments]))) == observed(log_of(true))


@pytest.mark.parametrize(
    ("cells", "setting", "readings"),
    [
        (["12.500", "900"], "decimal", {".": [12.5, 900], ",": [12500, 900]}),
        (["-1,250", "3,125"], "decimal", {".": [-1250, 3125], ",": [-1.25, 3.125]}),
        (["01/02/1970", "1/1/1970"], "date_order", {"dmy": [31, 0], "mdy": [1, 0]}),
    ],
)
def test_an_ambiguous_column_names_its_setting(cells, setting, readings):
    for source, row in ((log_of(cells), 0), (write(log_of(cells), delimiter="\t"), 2)):
        with pytest.raises(RunError, match=f"row {row}, column 'obs': .* set {setting}"):
            read(source)
        assert {x: observed(source, **{setting: x}) for x in readings} == readings


@pytest.mark.parametrize("name", ["reward", "unused"])
def test_the_decimal_commas_of_another_column_settle_the_thousands(name):
    table = log_of([1, 2], action=["12.500", "900"]) | {name: ["2,5", "3"]}
    assert read(write(table, delimiter="\t")).schema.actions[0].labels == [900, 12500]


def test_a_late_cell_settles_its_whole_column(monkeypatch):
    monkeypatch.setattr(arrow_tables, "_BLOCK_BYTES", 64)
    assert observed(write(log_of(["1.001"] * 50 + ["2,5"]))) == [1001] * 50 + [2.5]
    assert observed(write(log_of(["2,5"] * 50 + ["1.001"]))) == [2.5] * 50 + [1001]
    assert read(write(log_of(["2,5"] * 9))).schema.observations[0].form == ","
    assert read(write(log_of(["7"] * 40 + ["x"] * 50))).schema.observations[0].labels == ["7", "x"]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["30/06/2024", "29/06/2024", "06/28/2024"], "'06/28/2024' is not a date"),
        (["1.5", "2.5", "3,5"], "'3,5' is not a number"),
        (["$1", "$2", "€3"], "'€3' is not a number"),
        (["1", "2", "#DIV/0!"], "'#DIV/0!' is not a number"),
        (["1", "2", "inf"], "inf is not a finite number"),
    ],
)
def test_a_bad_cell_gets_one_message_on_every_road(cells, message):
    table, policy = log_of(cells), policy_for(read(log_of(cells[:2]), spaces=None))
    for source, row in (
        (table, 2),
        (pl.DataFrame(table), 2),
        (parquet(table), 2),
        (write(table), 4),
    ):
        with pytest.raises(RunError, match=f"row {row}, column 'obs': {message}"):
            read(source)
        with pytest.raises(RunError, match=f"row {row}, column 'obs': {message}"):
            predicted(policy, source) if isinstance(source, str) else policy.predict(source)


def test_the_policy_remembers_how_its_log_was_written():
    def table(day, amount):
        return {"obs_day": day, "obs_amount": amount}

    log = table(["6/30/2024", "1/2/2024"] * 20, ["1.078,6", "5"] * 20)
    log |= {"action": [0, 1, 1, 0] * 10, "reward": [0.0, 1.0] * 20}
    train(data=log, one_step=True, updates=20, out="run", progress=False)
    policy, clean = load_policy("run"), table([dt.date(2024, 3, 4)], [1250])
    typed = policy.predict_proba(table(["3/4/2024"], ["1.250"]))
    assert (typed == policy.predict_proba(clean)).all()
    later = log | table(["3/4/2024"] * 40, ["1.250"] * 40) | {"reward": ["1.000"] * 40}
    assert evaluate("run", data=later)["log"]["mean_return"] == 1000
    assert evaluate("run", data=later, decimal=".")["log"]["mean_return"] == 1


def test_predict_takes_the_settings_that_its_log_did_not_need(capsys):
    days = [dt.date(2024, 1, 1) + dt.timedelta(n) for n in range(40)]
    train(data=log_of(days), one_step=True, updates=5, out="run", progress=False)
    command = ["predict", "run", write({"obs": ["3/4/2024"]}), "--out", "out.csv"]
    with pytest.raises(SystemExit, match=r"row 2, column 'obs'.*--date-order"):
        main(command)
    with pytest.raises(RunError, match="has numbers, where the policy needs dates"):
        load_policy("run").predict({"obs": [45300]})
    assert predicted(load_policy("run"), write({"obs": []}, "empty.csv")) == []
    main([*command, "--date-order", "mdy"])
    assert "Wrote 1 rows" in capsys.readouterr().out


def test_labels_match_in_any_case_unless_the_log_told_them_apart():
    policy = policy_for(read(log_of(["New York", "on", "On"])))
    found = policy.predict_proba([" new  york", "NEWYORK", "On ", "on"])
    assert (found == policy.predict_proba(["New York", "New York", "On", "on"])).all()
    assert (found[2] != found[3]).all()
    with pytest.warns(UserWarning, match="'ON', which the policy has not seen"):
        policy.predict(["ON"])


@pytest.mark.parametrize("stores", [[1, 3], [0, 1]])
def test_a_new_store_number_is_an_unseen_label(stores):
    log = read(log_of(stores * 5), categorical_columns=("obs",))
    with pytest.warns(UserWarning, match="'-2', '7'"):
        assert len(policy_for(log).predict({"obs": [1, 7, -2]})) == 3
    both = log.observation_space, log.action_space
    assert "not know '7'" in read(log_of([1, 7]), spaces=both, schema=log.schema).description


def test_patterns_pass_over_other_roles_and_keep_the_policys_order():
    table = {"user_b": [1.5, 2], "user_id": [8, 9], "User_a": [3.5, 4], "user": [0, 0]}
    hints = {"obs_columns": ("user_*",), "unit_column": "user_id"}
    log = read(table := table | {"action": [0, 1], "reward": [1, 2]}, **hints)
    later = dict(reversed(table.items())) | {"user_c": [0, 0]}
    assert (
        observed(later, **hints, schema=log.schema) == observed(table, **hints) == [1.5, 3.5, 2, 4]
    )
    everything = read(log_of([1.5, 2], next_obs=[2, 3]), obs_columns=("*",), one_step=False)
    assert [field.name for field in everything.schema.observations] == ["obs"]


def test_series_with_different_indexes_are_refused():
    frame = pd.DataFrame(log_of([0.5, 1.5, 2.5]))
    assert observed(dict(frame.items())) == [0.5, 1.5, 2.5]
    with pytest.raises(RunError, match="'reward' has another index than 'obs'"):
        read(dict(frame.items()) | {"reward": frame["reward"][::-1]})


@pytest.mark.parametrize("rows", [2, 20])
def test_a_windows_file_keeps_its_letters_wherever_they_begin(rows):
    table = log_of(["tea"] * rows + ["5 € off", "Šimek"], note=["x" * 30_000] * (rows + 2))
    log = read(write(table, encoding="cp1252"))
    assert log.schema.observations[0].labels == ["5 € off", "tea", "Šimek"]
    assert [row["obs"] for row in predicted(policy_for(log), "log.csv")] == table["obs"]


def test_parts_come_in_the_order_of_their_numbers_with_the_widest_type():
    for part in range(12):
        parquet(log_of([part if part < 11 else 11.5]), f"parts/part-{part}.parquet")
    assert observed("parts") == [*range(11), 11.5]


def test_decimals_keep_their_digits_and_a_named_index_is_a_column():
    ids = [Decimal(10**17 + row // 2) for row in range(4)]
    prices = [*map(Decimal, ["0.35", "19.99"] * 2)]
    frame = pd.DataFrame(log_of(prices, episode=ids)).set_index("episode")
    frame.to_parquet("log.parquet")
    for source in (frame, "log.parquet"):
        log = read(source, one_step=False)
        assert log.facts["episodes"] == 2 and log.batch.obs[0].flatten().tolist() == [0.35, 0.35]


def test_periods_and_numpy_dates_are_read_alike():
    frame = pd.DataFrame(log_of(pd.period_range("2024-01", periods=4, freq="M")))
    assert read(frame).fingerprint == read(pa.Table.from_pandas(frame)).fingerprint
    days = np.datetime64("2024-03-01") + np.arange(4)
    policy = policy_for(read(log_of(days)))
    assert (policy.predict_proba([{"obs": x} for x in days]) == policy.predict_proba(days)).all()


def test_predict_carries_every_other_column_over():
    policy = policy_for(read(log_of(["north", "south"])))
    table = {"id": ["007", "1e5"], "obs": ["NORTH ", "south"], "note": ["+49 30", "=a\nb, c"]}
    rows = predicted(policy, write(table, delimiter=";"))
    assert {name: [row[name] for row in rows] for name in table} == table
    ids = pa.array([uuid.UUID(int=7).bytes, None], pa.uuid())
    typed = pa.table(
        {"id": ids, "obs": pa.array(table["obs"], pa.string_view()), "tags": [[1], []]}
    )
    rows = predicted(policy, parquet(typed))
    assert [(row["id"], row["tags"]) for row in rows] == [
        (str(uuid.UUID(int=7)), "[1]"),
        ("", "[]"),
    ]
    predict_file(policy, Path("log.parquet"), Path("out.parquet"))
    assert pq.read_table("out.parquet").drop_columns("recommended").equals(typed)
    assert predicted(policy, write({"obs": []})) == predicted(policy, parquet(typed[:0])) == []
    with pytest.warns(UserWarning, match="empty cells"):
        assert len(predicted(policy, write({"obs": ["north", None, "south"]}))) == 3


@pytest.mark.parametrize(
    "notes",
    [
        ['"call back', "paid", '"moved"', "new"],
        ['"call back', "paid", "late", "new"],
        ['"', "paid", '"', "new"],
    ],
)
def test_no_rows_are_lost_behind_an_unclosed_quote(notes):
    Path("new.csv").write_text("id,obs,note\n" + "".join(f"1,north,{x}\n" for x in notes))
    with pytest.raises(RunError, match="row 2: a quote is not closed"):
        predicted(policy_for(read(log_of(["north", "south"]))), "new.csv")


def test_frames_with_text_and_dates_need_no_extra(monkeypatch):
    table = log_of(["30/06/2024", "1/7/2024"], action=["a", "b"])
    frame = pl.DataFrame(table)
    monkeypatch.setitem(sys.modules, "pyarrow.csv", None)
    assert observed(frame) == observed(table) == [19904, 19905]


@pytest.mark.parametrize(("version", "first"), [(3, 0), (4, 3)])
def test_a_resumed_run_keeps_the_order_that_its_release_read(version, first, tmp_path):
    rows = "".join(f"0,{4 - row}%,{row}.5,{row % 2},{row}\n" for row in range(4))
    (tmp_path / "log.csv").write_text("episode,time,obs,action,reward\n" + rows)
    assert read_log(tmp_path / "log.csv", Hints(version=version)).batch.reward[0] == first
