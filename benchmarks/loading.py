"""Time and memory to load a million rows in each format, and the time to predict for them. Linux.

A log's own size is that of its arrays. The rows are Hopper's, with no next_obs: that is the worst
case, as the successors alone double the observations.
"""

import re
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from benchmarks.scale import alone
from fdiv_torch.cli import main
from fdiv_torch.data.log import Hints
from fdiv_torch.data.reading import read_log
from fdiv_torch.training import load_policy, train

ROWS = 1_000_000
FORMATS = ("h5", "npz", "csv", "parquet")


def write(path: Path, rows: int) -> float:
    """Returns the log's own megabytes. Text has no float32, so a CSV holds float64."""
    rng, dtype = np.random.default_rng(0), np.float64 if path.suffix == ".csv" else np.float32
    arrays = {
        "obs": rng.standard_normal((rows, 11), dtype),
        "action": rng.random((rows, 3), dtype),
        "reward": rng.random(rows, dtype),
        "terminated": rng.random(rows) < 0.002,
        "truncated": np.arange(rows) % 1000 == 999,
    }
    if path.suffix == ".npz":
        np.savez(path, **arrays)
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    else:
        wide = {f"{k}_{i}": c for k in ("obs", "action") for i, c in enumerate(arrays[k].T)}
        table = pa.table(wide | {key: array for key, array in arrays.items() if array.ndim == 1})
        (pa.csv.write_csv if path.suffix == ".csv" else pa.parquet.write_table)(table, path)
    return sum(array.nbytes for array in arrays.values()) / 2**20


def megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def load(small: Path, large: Path) -> tuple[float, float, float]:
    """Seconds, CPU seconds, and the peak of memory above what the libraries take."""
    read_log(small, Hints())
    before, wall, cpu = megabytes("VmRSS"), time.perf_counter(), time.process_time()
    assert read_log(large, Hints()).facts["rows"] == ROWS
    return time.perf_counter() - wall, time.process_time() - cpu, megabytes("VmHWM") - before


def shop(folder: Path) -> None:
    """Print the CPU seconds to read, and to predict for, a table of numbers, labels and dates."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "obs_age": np.where(rng.random(ROWS) < 0.1, np.nan, rng.integers(18, 90, ROWS)),
            "obs_spend": rng.lognormal(4, 1, ROWS).round(2),
            "obs_region": rng.choice([f"region {n}" for n in range(20)], ROWS),
            "obs_day": np.datetime64("2024-01-01") + rng.integers(365, size=ROWS),
            "action": rng.choice(["coupon", "gift", "none"], ROWS),
            "reward": rng.normal(size=ROWS),
        }
    )
    run = train(data=table[:500], one_step=True, updates=5, out=folder / "run", progress=False)
    table.to_csv(folder / "shop.csv", index=False)
    table.to_parquet(folder / "shop.parquet")
    for name, source in (("frame", table), *((x, folder / f"shop.{x}") for x in FORMATS[2:])):
        start = time.process_time()
        read_log(source, Hints(one_step=True))
        read = time.process_time()
        if name == "frame":
            load_policy(run["out"]).predict(table)
        else:
            main(["predict", run["out"], str(source), "--out", str(folder / f"out.{name}")])
        end = time.process_time()
        print(f"shop, {name}: read in {read - start:.2f} s, predicted in {end - read:.2f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        shop(Path(folder))
    for suffix in FORMATS:
        with tempfile.TemporaryDirectory() as folder:
            small, large = (Path(folder, f"{name}.{suffix}") for name in ("small", "large"))
            write(small, 10)
            own = write(large, ROWS)
            wall, cpu, peak = alone(load, small, large)
        verdict = "met" if wall < 10 and peak < 3 * own else "MISSED"
        print(
            f"{suffix:8}{wall:5.1f} s ({cpu:.1f} s of CPU); {peak:.0f} MB for a log of "
            f"{own:.0f} MB: {peak / own:.1f}x; {verdict}"
        )
