"""The peer of `benchmarks.offline`, which runs it with the Python of d3rlpy's own environment.

Arguments: an NPZ log, the seed, and a folder. Every 250 updates it saves its policy there, prints
its seconds of training, and waits for a line. Settings are d3rlpy's defaults, with its scalers.
"""

import sys
import time

import d3rlpy
import numpy as np
import torch
from d3rlpy import algos, preprocessing

path, seed, out = sys.argv[1:]
torch.set_num_threads(1)
d3rlpy.seed(int(seed))
log = np.load(path)
terminals = log["terminals"]
columns = log["observations"].astype(np.float32), log["actions"], log["rewards"], terminals
dataset = d3rlpy.dataset.MDPDataset(*columns, timeouts=log["timeouts"] & ~terminals)

options = {"observation_scaler": preprocessing.StandardObservationScaler()}
if log["actions"].dtype.kind == "f":
    options["action_scaler"] = preprocessing.MinMaxActionScaler()
    options["reward_scaler"] = preprocessing.StandardRewardScaler()
    algo = algos.IQLConfig(**options).create()
else:
    algo = algos.DiscreteCQLConfig(**options).create()

seconds, start = 0.0, time.perf_counter()
quiet = {"logger_adapter": d3rlpy.logging.NoopAdapterFactory(), "show_progress": False}
for _ in algo.fitter(dataset, 10_000, 250, **quiet):
    seconds += time.perf_counter() - start
    algo.save_policy(f"{out}/policy.pt")
    input(f"saved {seconds}\n")
    start = time.perf_counter()
