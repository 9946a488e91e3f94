"""One config over α values and seeds."""

import hashlib
import json
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from fdiv_torch.config.settings import checked, is_offline
from fdiv_torch.config.sources import Source, gather
from fdiv_torch.errors import RunError
from fdiv_torch.experiments import plots
from fdiv_torch.experiments.curves import Curve, mean_curve, mean_interval
from fdiv_torch.experiments.jobs import run_here, run_on_ray
from fdiv_torch.records import monitoring
from fdiv_torch.records.files import claimed, read_csv, replace_file, safe_name, write_csv
from fdiv_torch.records.folder import SUMMARY
from fdiv_torch.training.offline import find_log

Runs = list[dict[str, Any]]

_REPORTS = "runs.csv", "results.csv", "sweep.png"
_ONLY_AT_THE_END = 10**12


def sweep(
    config: Source,
    alphas: Sequence[float],
    seeds: Sequence[int],
    *,
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    ray: str | None = None,
    **settings: Any,
) -> Runs:
    """Train for each α and seed, unless `out` holds that run already, and compare the αs.

    Args:
        config, **settings: as for `train`. The environment must be an id, and data a path.
        alphas, seeds: every combination is run.
        out: the sweep's folder. By default one under `runs/`, named after the settings.
        jobs: runs at a time on this machine. By default one for each core.
        ray: the address of a Ray cluster to use instead: "auto", "local" or "host:port".

    Returns:
        For each run its `alpha`, `seed` and `out`, with its summary or else an `error`.
    """
    shared = _shared_settings(config, settings)
    if jobs is not None and (jobs < 1 or ray):
        raise RunError("jobs must be at least 1, and does not apply on Ray")
    points = [checked({"alpha": alpha, "seed": seed}) for alpha in alphas for seed in seeds]
    if not points:
        raise RunError("a sweep needs at least one alpha and one seed")
    record = json.dumps(shared | _digest(shared), indent=2, sort_keys=True).encode()
    label = shared.get("env") or Path(shared["data"]).stem
    name = f"sweep_{safe_name(label)}_{hashlib.sha256(record).hexdigest()[:8]}"
    folder = Path("runs", name) if out is None else Path(out).expanduser()
    grid = {folder / f"alpha_{p['alpha'] + 0.0}_seed_{p['seed']}": p for p in points}
    with claimed(folder):
        _remember(folder, record)
        tasks = {path: shared | p for path, p in grid.items() if not (path / SUMMARY).exists()}
        print(f"Sweep in {folder}: {len(grid) - len(tasks)} runs done, {len(tasks)} to do")
        errors = {}
        if tasks:
            outcomes = run_on_ray(tasks, ray) if ray else run_here(tasks, jobs)
            bar = tqdm(outcomes, total=len(tasks), unit="run", disable=not monitoring.watched())
            for path, error in bar:
                if error is not None:
                    errors[path] = {"error": error}
                    tqdm.write(f"{path.name} failed: {error}")
        runs = [
            {
                **p,
                **(errors.get(path) or json.loads((path / SUMMARY).read_bytes())),
                "out": str(path),
            }
            for path, p in grid.items()
        ]
        _report(folder, runs, label)
    return runs


def learning_curves(runs: Runs, metric: str) -> dict[float, Curve]:
    """For each α, `metric` against steps, over the runs that finished."""
    series: dict[float, list[dict[float, float]]] = {}
    for run in runs:
        if run.get(metric) is not None:
            rows = read_csv(Path(run["out"], monitoring.NAME))
            clock = "updates" if "updates" in run else "env_steps"
            values = {row[clock]: row[metric] for row in rows if metric in row}
            series.setdefault(run["alpha"], []).append(values)
    return {alpha: mean_curve(series[alpha], metric == "score") for alpha in sorted(series)}


def _shared_settings(config: Source, overrides: dict[str, Any]) -> dict[str, Any]:
    if overrides.keys() & {"alpha", "seed", "threads"}:
        raise RunError("a sweep sets alpha, seed and threads itself: use alphas, seeds and jobs")
    given = gather(config, overrides)
    if not (given.get("env") or given.get("data")):
        raise RunError("no environment: name a config, --env ID or --data PATH")
    if is_offline(given) and given.get("env") and not given.get("eval_every"):
        given["eval_every"] = _ONLY_AT_THE_END  # Nothing else would measure a return.
    if given.get("divergence", "alpha") != "alpha":
        raise RunError(f"a sweep varies alpha, which divergence {given['divergence']} ignores")
    return {
        k: v for k, v in given.items() if k not in ("alpha", "seed", "threads") and v is not None
    }


def _digest(shared: dict[str, Any]) -> dict[str, str]:
    """Of a log, so that runs on what it once held do not pass for this sweep's."""
    if not shared.get("data"):
        return {}
    if not (path := Path(shared["data"]).expanduser()).is_file():
        return {"digest": find_log(shared, None)[0].fingerprint}
    with path.open("rb") as file:
        return {"digest": hashlib.file_digest(file, "sha256").hexdigest()}


def _remember(folder: Path, record: bytes) -> None:
    """Keep runs of other settings from passing for this sweep's."""
    path = folder / "sweep.json"
    if not path.exists():
        if found := [name for name in _REPORTS if (folder / name).exists()]:
            raise RunError(f"{folder} already holds {found[0]}, and no sweep: change --out")
        replace_file(path, record)
    elif path.read_bytes().split() != record.split():
        raise RunError(
            f"{folder} holds a sweep with other settings or data ({path.name}): change --out"
        )


def _report(folder: Path, runs: Runs, env: str) -> None:
    columns = ["alpha", "seed", "env_steps", "seconds", "mean_return", "score", "error"]
    metrics, unit = ["score", "mean_return"], "environment steps"
    if any("updates" in run for run in runs):
        metrics, unit = ["eval_return", "gain", "held_out_td_error"], "updates"
        columns = ["alpha", "seed", "updates", "seconds", *metrics, "gain_low", "gain_high"]
        columns += ["divergence", "error"]
        runs = [run | run.get("estimate", {}) for run in runs]
    metric = next((name for name in metrics if any(name in run for run in runs)), metrics[-1])
    write_csv(folder / "runs.csv", runs, columns)
    table: list[dict[str, Any]] = []
    print(f"{'alpha':>8} {'runs':>5} {metric:>12}  95% interval over seeds")
    for alpha in sorted({run["alpha"] for run in runs}):
        finals = [r[metric] for r in runs if r["alpha"] == alpha and r.get(metric) is not None]
        mean, low, high = map(float, mean_interval(finals))
        row = {"alpha": alpha, "runs": len(finals), "mean": mean, "low": low, "high": high}
        table.append({**row, "metric": metric})
    if metric == "gain":  # The best first.
        table.sort(key=lambda row: -row["mean"] if row["runs"] else math.inf)
    for row in table:
        print("{alpha:>8g} {runs:>5} {mean:>12.5g}  [{low:.5g}, {high:.5g}]".format(**row))
    write_csv(folder / "results.csv", table, table[0])
    if curves := learning_curves(runs, metric := metrics[-1] if metric == "gain" else metric):
        plots.sweep(folder / "sweep.png", curves, env, metric, unit)
