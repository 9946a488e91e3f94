"""The peer: PPO with the settings of the RL Baselines3 Zoo (hyperparams/ppo.yml), if it has any."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize
from torch import nn

_WIDE = {"log_std_init": -2, "ortho_init": False, "activation_fn": nn.ReLU, "net_arch": [256, 256]}

# Beside PPO's arguments: `copies` of the environment, whether to `normalize` it, and the steps
# over which the learning rate and the clip range are `falling` to 0.
SETTINGS: dict[str, dict[str, Any]] = {
    "CartPole-v1": {"copies": 8, "n_steps": 32, "batch_size": 256, "n_epochs": 20, "gamma": 0.98}
    | {"gae_lambda": 0.8, "learning_rate": 1e-3, "clip_range": 0.2, "falling": 100_000},
    "Acrobot-v1": {"copies": 16, "normalize": True, "n_steps": 256, "n_epochs": 4}
    | {"gae_lambda": 0.94},
    "Pendulum-v1": {"copies": 4, "n_steps": 1024, "gamma": 0.9, "learning_rate": 1e-3}
    | {"use_sde": True, "sde_sample_freq": 4},
    "LunarLander-v3": {"copies": 16, "n_steps": 1024, "n_epochs": 4, "gamma": 0.999}
    | {"gae_lambda": 0.98, "ent_coef": 0.01},
    "Hopper-v5": {"normalize": True, "n_steps": 512, "batch_size": 32, "n_epochs": 5}
    | {"gamma": 0.999, "gae_lambda": 0.99, "learning_rate": 9.80828e-5, "ent_coef": 0.00229519}
    | {"max_grad_norm": 0.7, "vf_coef": 0.835671, "policy_kwargs": _WIDE},
    "Walker2d-v5": {"normalize": True, "n_steps": 512, "batch_size": 32, "n_epochs": 20}
    | {"learning_rate": 5.05041e-5, "ent_coef": 5.85045e-4, "clip_range": 0.1}
    | {"max_grad_norm": 1, "vf_coef": 0.871923},
    "HalfCheetah-v5": {"normalize": True, "n_steps": 512, "n_epochs": 20, "gamma": 0.98}
    | {"gae_lambda": 0.92, "learning_rate": 2.0633e-5, "ent_coef": 4.01762e-4, "clip_range": 0.1}
    | {"max_grad_norm": 0.8, "vf_coef": 0.58096, "policy_kwargs": _WIDE},
    "Ant-v5": {"normalize": True},
    "untuned": {"normalize": True},
}
# For RecurrentPPO, from hyperparams/ppo_lstm.yml.
_LSTM = {"ortho_init": False, "activation_fn": nn.ReLU, "lstm_hidden_size": 64, "net_arch": [64]}
for name in ("CartPole", "Pendulum"):
    own = {"normalize": True, "policy_kwargs": _LSTM}
    SETTINGS[f"benchmarks/{name}NoVel-v1"] = SETTINGS[f"{name}-v1"] | own


def ppo(env_id: str, make: Callable[[], gym.Env], seed: int, steps: int) -> Callable[[Any], Any]:
    """Train, and return a function from an observation to the likeliest action."""
    settings = dict(SETTINGS.get(env_id, {}))
    kind, policy = (RecurrentPPO, "MlpLstmPolicy") if "NoVel" in env_id else (PPO, "MlpPolicy")
    envs = make_vec_env(make, settings.pop("copies", 1), seed)
    if normalize := settings.pop("normalize", False):
        envs = VecNormalize(envs, gamma=settings.get("gamma", 0.99))
    if span := settings.pop("falling", None):
        for key in ("learning_rate", "clip_range"):  # PPO passes the share of `steps` that is left.
            settings[key] = lambda left, x=settings[key]: x * max(1 - (1 - left) * steps / span, 0)
    model = kind(policy, envs, seed=seed, device="cpu", **settings).learn(steps)
    seen = envs.normalize_obs if normalize else lambda obs: obs
    return lambda obs: model.predict(seen(obs), deterministic=True)[0]
