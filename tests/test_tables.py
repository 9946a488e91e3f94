"""From a business table to a policy that reads such tables, its estimate and its report."""

import csv
import json
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from fdiv_torch.cli import main
from fdiv_torch.data.log import Hints
from fdiv_torch.data.reading import read_log
from fdiv_torch.training import RunError, evaluate, export, load_policy, train

pytestmark = pytest.mark.usefixtures("in_a_folder")

COLUMNS = {"obs_columns": "age,region,store,member,day", "action_columns": "offer"}
COLUMNS |= {"reward_column": "profit", "categorical_columns": "store", "one_step": True}
FLAGS = [
    "--one-step",
    *(f"--{k.replace('_', '-')}={v}" for k, v in COLUMNS.items() if v is not True),
]
OFFERS = ["=1+1", "coupon", "none"]


def best(table):
    return np.where(
        table["age"].isna(), "=1+1", np.where(table["region"] == "north", "coupon", "none")
    )


def shop(rows=2000, seed=0):
    """The fitting offer pays 1 more, so the best policy gains 2/3."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "age": np.where(rng.random(rows) < 0.2, np.nan, rng.lognormal(3, 1.5, rows).round(1)),
            "region": rng.choice(["north", "<b>|`south`", "$x^$"], rows),
            "store": rng.choice([7, 300, 4000], rows),
            "member": rng.random(rows) < 0.5,
            "day": np.datetime64("2024-01-01") + rng.integers(300, size=rows),
            "offer": rng.choice(OFFERS, rows),
        }
    )
    return table.assign(profit=(table["offer"] == best(table)) + 0.3 * rng.normal(size=rows) - 1)


def as_csv(table):
    table.to_csv("table.csv", index=False)
    return "table.csv"


def as_polars(table):
    return pl.from_pandas(table.astype({"region": "category"}))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return train(
        data=shop(), out=tmp_path_factory.mktemp("run"), updates=400, progress=False, **COLUMNS
    )


def test_every_kind_of_table_is_read_alike():
    table = shop(200)
    table.to_parquet("table.parquet")
    hints = Hints.of({k: tuple(v.split(",")) if k.endswith("s") else v for k, v in COLUMNS.items()})
    sources = table, table.convert_dtypes(), as_polars(table), pa.table(table), as_csv(table)
    logs = [
        read_log(source, hints) for source in (*sources, "table.parquet", table.to_dict("list"))
    ]
    kinds = ["number", "category", "category", "number", "date"]
    assert [field.kind for field in logs[0].schema.observations] == kinds
    assert len({log.fingerprint for log in logs}) == 1


def test_the_estimate_holds_the_true_gain(run):
    estimate = run["estimate"]
    assert set(estimate) == {"log_value", "value", "gain", "gain_low", "gain_high", "level"}
    assert 0.55 < estimate["gain_low"] < 2 / 3 < estimate["gain_high"] < 0.8
    assert estimate["log_value"] == pytest.approx(shop()["profit"].mean())
    assert json.loads(Path(run["out"], "summary.json").read_text())["estimate"] == estimate


@pytest.mark.parametrize(
    "form", [pd.DataFrame, as_polars, pa.table, lambda t: t.to_dict("records")]
)
def test_predict_reads_by_name_and_answers_in_labels(form, run):
    policy, new = load_policy(run["out"]), shop(300, 1)
    found = policy.predict(form(new[new.columns[::-1]]))
    assert (found == best(new)).mean() > 0.97 and policy.classes_.tolist() == OFFERS
    assert (policy.classes_[policy.predict_proba(form(new)).argmax(1)] == found).all()
    assert policy.act(new.iloc[0, ::-1]) == policy.act(new.iloc[0, :5].tolist()) == found[0]


def test_what_a_policy_does_not_know_is_named(run):
    policy, new = load_policy(run["out"]), shop(5, 1)
    with pytest.raises(RunError, match="needs the column 'region'"):
        policy.predict(new.drop(columns="region"))
    for change, name in (({"region": "east"}, "east"), ({"store": 8}, "'8'")):
        with pytest.warns(UserWarning, match=f"{name}.* has not seen"):
            assert set(policy.predict(new.assign(**change))) <= set(OFFERS)
    assert "coupon" not in policy.predict(new.assign(region="north"), mask=[1, 0, 1])
    assert policy.predict(new[:0]).shape == (0,)


def test_a_later_log_judges_a_saved_policy(run):
    later = shop(1500, 2)
    later.loc[::10, "offer"], later.loc[::10, "profit"] = "a new one", -1.0
    estimate = evaluate(run["out"], data=later)["estimate"]
    assert estimate["gain_low"] < 0.7 < estimate["gain_high"] < estimate["gain_low"] + 0.2
    assert (
        "overlap"
        in evaluate(run["out"], data=later[later["offer"] != "coupon"])["estimate"]["withheld"]
    )
    assert "learned from" in evaluate(run["out"], data=shop())["estimate"]["withheld"]


def test_the_report_has_rules_and_keeps_text_as_text(run):
    page = Path(run["out"], "report.md").read_text()
    assert "`age` is empty" in page and "`region` is `north`" in page
    assert (
        page.index("assumes") < page.index("1. **No hidden causes") and len(page.splitlines()) < 70
    )
    assert "`` 'region' has 3 labels: '$x^$', '<b>¦`south`', 'north'. ``" in page
    assert Path(run["out"], "report.png").read_bytes().startswith(b"\x89PNG")


def test_the_commands(run, capsys):
    new = shop(100, 3)
    main(["inspect", as_csv(new), *FLAGS])
    shown = capsys.readouterr().out
    assert "each a decision of its own" in shown and "Action 'coupon'" in shown
    assert [path.name for path in Path().iterdir()] == ["table.csv"]
    for name in ("out.csv", "out.parquet"):
        main(["predict", run["out"], "table.csv", "--out", name])
    wanted = load_policy(run["out"]).predict(new).tolist()
    assert pd.read_parquet("out.parquet")["recommended"].tolist() == wanted
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    assert [row["recommended"] for row in rows] == [x.replace("=", "'=") for x in wanted]
    assert [float(row["profit"]) for row in rows] == pytest.approx(new["profit"].tolist())


def test_an_exported_model_says_how_to_code_the_columns(run):
    export(run["out"], "policy.onnx")
    model, new = onnxruntime.InferenceSession("policy.onnx"), shop(50, 4)
    columns = json.loads(model.get_modelmeta().custom_metadata_map["columns"])
    coded = new.assign(
        region=new["region"].map(columns["obs"][1]["labels"].index),
        day=(new["day"] - pd.Timestamp(0)).dt.days,
    )
    (places,) = model.run(None, {"obs": coded[[c["name"] for c in columns["obs"]]].to_numpy(float)})
    assert (
        np.array(columns["action"][0]["labels"])[places].tolist()
        == load_policy(run["out"]).predict(new).tolist()
    )


def test_a_run_on_text_resumes(run):
    again = train(
        data=shop(), out="again", init_from=run["out"], updates=20, progress=False, **COLUMNS
    )
    assert (
        train(data=shop(), out=again["out"], resume=True, updates=40, progress=False)["updates"]
        == 40
    )


def clicks(rows=6000):
    rng = np.random.default_rng(5)
    kind, banner = rng.choice(["new", "old"], rows), rng.choice(["a", "b"], rows, p=[0.8, 0.2])
    click = rng.random(rows) < np.where((kind == "new") & (banner == "b"), 0.4, 0.2)
    return pd.DataFrame({"obs": kind, "action": banner, "reward": 1 * click})


def estimate_from(table, out, **settings):
    return train(data=table, one_step=True, out=out, progress=False, **settings)["estimate"]


def test_counts_stand_for_their_rows_and_sampling_weights_for_a_population():
    table = clicks()
    whole = estimate_from(table, "whole")
    totals = table.value_counts().reset_index()
    assert estimate_from(totals, "totals", weight_column="count") == pytest.approx(whole, abs=0.01)
    thinned = table[(table["reward"] == 1) | (table.index % 4 == 0)]
    sampled = estimate_from(thinned.assign(w=4 - 3 * thinned["reward"]), "thin", weight_column="w")
    assert sampled["log_value"] == pytest.approx(whole["log_value"], abs=0.01)
    assert sampled["gain_low"] < 0.08 < sampled["gain_high"]


def test_logged_propensities_are_used_and_checked():
    table = clicks()
    true = np.where(table["action"] == "a", 0.8, 0.2)
    assert estimate_from(table.assign(p=true), "a", propensity_column="p")["gain_low"] > 0
    assert "are as the log says" in Path("a/report.md").read_text()
    assert (
        "average" in estimate_from(table.assign(p=true / 3), "b", propensity_column="p")["withheld"]
    )


def test_a_log_of_one_fixed_rule_gives_no_estimate():
    table = clicks().assign(action=lambda t: np.where(t["obs"] == "new", "a", "b"))
    assert "overlap" in estimate_from(table, "run")["withheld"]
    assert load_policy("run").predict(["new", "old"]).tolist() == ["a", "b"]


def test_scattered_customers_make_episodes_with_an_estimate():
    """Calling costs 1, and makes the next month pay 3. The log earns 2.5, and the best 6."""
    rng = np.random.default_rng(6)
    call = rng.integers(2, size=(800, 4))
    warm, month = np.c_[np.zeros(800, int), call[:, :-1]], np.tile(np.arange(4), 800)
    table = pd.DataFrame(
        {
            "customer": np.repeat([f"c{n}" for n in range(800)], 4),
            "date": [f"2024-0{m + 1}-01" for m in month],
            "obs": [f"{m} {w}" for m, w in zip(month, warm.ravel(), strict=True)],
            "action": np.array(["wait", "call"])[call.ravel()],
            "reward": (3 * warm - call).ravel() + rng.normal(size=3200),
        }
    ).sample(frac=1, random_state=0)
    columns = {"episode_column": "customer", "time_column": "date", "progress": False}
    estimate = train(data=table, out="run", **columns)["estimate"]
    assert load_policy("run").predict(["0 0", "2 1", "3 1"]).tolist() == ["call", "call", "wait"]
    assert estimate["log_value"] == pytest.approx(2.5, abs=0.3)
    assert estimate["gain"] == pytest.approx(3.5, abs=0.5) and estimate["gain_low"] > 2.5
