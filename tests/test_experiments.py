import csv
import math

import pytest
from matplotlib.image import imread

from fdiv_torch.cli import main
from fdiv_torch.experiments import reproduce, reproduction, sweep
from fdiv_torch.experiments.curves import mean_interval
from fdiv_torch.records.files import write_csv
from fdiv_torch.training import RunError, load_policy, train
from tests.test_training import untimed


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.fixture
def private_ray(tmp_path, monkeypatch):
    """Keep Ray on loopback. Without a cluster file, it asks cloud metadata servers where it is."""
    (tmp_path / "ray_bootstrap_config.yaml").write_text("max_workers: 0\n")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("RAY_USAGE_STATS_ENABLED", "0")
    monkeypatch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")


def test_one_worker_and_ray_agree(tmp_path, private_ray):
    results, config = [], {"env": "CartPole-v1", "method": "replay", "hidden": [8]}
    config |= {"updates_per_step": 0.1}
    for name, where in {"one": {"jobs": 1}, "ray": {"ray": "local"}}.items():
        runs = sweep(config, [0, 1], [0, 1], out=tmp_path / name, steps=384, **where)
        results.append([untimed(run["out"]) for run in runs])
        results[-1] += [rows_of(tmp_path / name / "results.csv")]
        assert load_policy(runs[0]["out"]).act([0, 0, 0, 0]) in (0, 1)
    assert results[0] == results[1]
    assert results[0][0] != results[0][1] != results[0][3]
    # The replay buffer came back from Ray too.
    assert train(out=runs[0]["out"], resume=True, steps=512, progress=False)["env_steps"] == 512


def test_a_second_sweep_does_only_what_is_missing(tmp_path, capsys):
    command = ["sweep", "chain", "--steps", "800", "--jobs", "1", "--out", str(tmp_path)]
    main([*command, "--alphas", "-1", "--seeds", "0", "1"])
    written = (tmp_path / "alpha_-1.0_seed_0" / "checkpoint.pt").stat().st_mtime_ns
    main([*command, "--alphas", "-1", "0.5", "--seeds", "0", "1"])
    assert "2 runs done, 2 to do" in capsys.readouterr().out
    assert (tmp_path / "alpha_-1.0_seed_0" / "checkpoint.pt").stat().st_mtime_ns == written
    scores = [float(row["score"]) for row in rows_of(tmp_path / "runs.csv")]
    means = [float(row["mean"]) for row in rows_of(tmp_path / "results.csv")]
    assert means == pytest.approx([sum(scores[:2]) / 2, sum(scores[2:]) / 2])
    assert imread(tmp_path / "sweep.png").std() > 0
    with pytest.raises(RunError, match="other settings"):
        sweep("chain", [-1], [0], out=tmp_path, steps=800, eta=1)


@pytest.mark.parametrize(("crash", "jobs", "cause"), [(False, 1, "boom"), (True, 2, "crashed")])
def test_a_failed_run_does_not_stop_the_others(crash, jobs, cause, tmp_path):
    config = {"env": "tests.toys:Fragile-v0", "env_kwargs": {"crash": crash}, "steps": 64}
    failed, good = sweep(config, [1], [1, 2], out=tmp_path, jobs=jobs)
    assert cause in failed["error"] and good["env_steps"] == 64
    assert cause in rows_of(tmp_path / "runs.csv")[0]["error"]


def test_text_in_a_cell_stays_text(tmp_path):
    write_csv(tmp_path / "a.csv", [{"a": '=SUM(1,"2")\n', "b": -1.5}], "ab")
    assert (tmp_path / "a.csv").read_text() == 'a,b\n"\'=SUM(1,""2"")\n",-1.5\n'


def test_interval_is_students():
    assert mean_interval([1, 2, 3]) == pytest.approx((2, 2 - 2.48414, 2 + 2.48414), abs=1e-5)
    assert math.isnan(mean_interval([1])[1])


def test_reproduce_in_miniature(tmp_path, monkeypatch):
    sizes = {"RUNS": 8, "HORIZONS": (20, 40, 60, 80), "PANELS": ((1,), (1,)), "SEEDS": range(1)}
    for name, size in sizes.items():
        monkeypatch.setattr(reproduction, name, size)
    reproduce("bandit", out=tmp_path)
    reproduce("chain", out=tmp_path, jobs=1)
    assert len([imread(path) for path in tmp_path.glob("figure*.png")]) == 4
    over_time, by_alpha = (rows_of(tmp_path / f"figure{number}.csv") for number in (2, 4))
    at_80 = [
        [
            row["mean"]
            for row in rows
            if (row["pulls"], row["alpha"]) in [("80", "1"), ("80", "1.0")]
        ]
        for rows in (over_time, by_alpha)
    ]
    assert at_80[0] == at_80[1] != []
    assert float(rows_of(tmp_path / "figure5_chain.csv")[-1]["mean"]) > 0.95


def test_a_sweep_leaves_the_users_own_results_alone(tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(RunError, match=r"already holds results\.csv"):
        sweep("chain", [1], [0], out=tmp_path)
    assert (tmp_path / "results.csv").read_text() == "mine"
