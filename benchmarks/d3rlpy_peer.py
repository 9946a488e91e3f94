"""The peer of `benchmarks.offline`, which runs it with the Python of d3rlpy's own environment.

Arguments: an NPZ log, "improve" or "clone", the updates, the seed, and a file for the policy.
It prints the seconds of training last. Settings are d3rlpy's defaults, with its scalers.
"""

import sys
import time

import d3rlpy
import numpy as np
import torch
from d3rlpy import algos, preprocessing

path, job, updates, seed, out = sys.argv[1:]
torch.set_num_threads(1)
d3rlpy.seed(int(seed))
log = np.load(path)
terminals = log["terminals"]
columns = log["observations"].astype(np.float32), log["actions"], log["rewards"], terminals
dataset = d3rlpy.dataset.MDPDataset(*columns, timeouts=log["timeouts"] & ~terminals)

options = {"observation_scaler": preprocessing.StandardObservationScaler()}
if log["actions"].dtype.kind == "f":
    options["action_scaler"] = preprocessing.MinMaxActionScaler()
    config = algos.IQLConfig if job == "improve" else algos.BCConfig
else:
    config = algos.DiscreteCQLConfig if job == "improve" else algos.DiscreteBCConfig
if config is algos.IQLConfig:
    options["reward_scaler"] = preprocessing.StandardRewardScaler()
algo = config(**options).create()

start = time.perf_counter()
quiet = {"logger_adapter": d3rlpy.logging.NoopAdapterFactory(), "show_progress": False}
algo.fit(dataset, int(updates), int(updates), **quiet)
seconds = time.perf_counter() - start
algo.save_policy(out)
print(seconds)
