"""Train on one of mjlab's tasks: `pip install mjlab`, then `python examples/mjlab_task.py`."""

import torch
from mjlab.envs import ManagerBasedRlEnv
from mjlab.tasks.registry import load_env_cfg

from fdiv_torch.training import evaluate, train

DEVICE, COPIES = ("cuda", 4096) if torch.cuda.is_available() else ("cpu", 64)

if __name__ == "__main__":
    task = load_env_cfg("Mjlab-Cartpole-Swingup")
    task.scene.num_envs = COPIES
    simulator = ManagerBasedRlEnv(task, DEVICE)
    summary = train(env=simulator, policy_keys=["actor"], steps=5000 * COPIES)
    print(f"Mean return: {evaluate(summary['out'], COPIES, env=simulator)['mean_return']:.1f}")
