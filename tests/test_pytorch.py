"""The library among PyTorch's own tools."""

import copy
import subprocess
import sys
from datetime import timedelta

import numpy as np
import pytest
import torch
from torch import distributed, nn
from torch.testing import assert_close

from fdiv_torch import (
    AlphaDivergence,
    DualLoss,
    Transitions,
    categorical_policy_loss,
    gaussian_policy_loss,
    solve_dual,
)
from fdiv_torch.models import GaussianPolicy, MLPValue, Normalizer, SoftmaxPolicy, TablePolicy
from tests.oracles import random_mdp

BATCH = random_mdp(0).batch(np.eye(6, dtype=np.float32))
OPTIONS = [{"eta": 1.0}, {"bound": 0.1, "gamma": 0.9}, {"eta": 1, "gamma": 0.9, "td_lambda": 0.5}]


def shaken(module):
    for tensor in module.parameters():
        nn.init.normal_(tensor, std=0.3)
    return module


def gradients(loss, module):
    return torch.autograd.grad(loss, list(module.parameters()))


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_dual_copies_casts_and_compiles(options):
    dual, fresh = (
        shaken(DualLoss(MLPValue(6, [8]), AlphaDivergence(0.5), **options)) for _ in "ab"
    )
    fresh.load_state_dict(dual.state_dict())
    # The search for η has no gradient, and is slow to trace a second time.
    compiled = torch.compile(dual, backend="eager" if "bound" in options else "aot_eager")
    for twin in (fresh, copy.deepcopy(dual), copy.deepcopy(dual).to(torch.float64), compiled):
        assert_close(twin(BATCH).float(), dual(BATCH))
    assert_close(gradients(compiled(BATCH), dual), gradients(dual(BATCH), dual))
    assert dual.to(torch.bfloat16)(BATCH).item() == pytest.approx(fresh(BATCH).item(), rel=0.05)


@pytest.mark.parametrize("kind", [SoftmaxPolicy, GaussianPolicy, TablePolicy])
def test_policies_copy_cast_compile_and_export(kind):
    policy, fresh = shaken(kind(3, 2)), kind(3, 2)
    obs = torch.tensor([0, 2]) if kind is TablePolicy else torch.randn(2, 3)
    if kind is not TablePolicy:
        policy.normalizer.update(5 + torch.randn(9, 3))
    fresh.load_state_dict(policy.state_dict())
    exported = torch.export.export(policy, (obs,)).module()
    for twin in (
        fresh,
        copy.deepcopy(policy),
        torch.compile(policy, backend="aot_eager"),
        exported,
    ):
        assert_close(twin(obs), policy(obs))
    wide = fresh.to(torch.float64)(obs if kind is TablePolicy else obs.double())
    assert_close(wide.float(), policy(obs).float(), atol=1e-4, rtol=1e-4)


def test_normalizer_matches_the_pooled_statistics():
    rows, normalizer = 1000 + torch.randn(300, 2) * torch.tensor([1.0, 50]), Normalizer(2)
    for part in rows.split([1, 99, 200]):
        normalizer.update(part)
    assert_close(
        (normalizer.std, normalizer.mean), torch.std_mean(rows, 0, correction=0), atol=1e-3, rtol=0
    )


def test_rescaling_keeps_the_values():
    net, obs = shaken(MLPValue(3)), torch.randn(4, 3)
    before = net(obs)
    net.rescale(7.0, 30.0)
    assert_close(net(obs), before)


def one_rank(rank, store):
    distributed.init_process_group(
        "gloo", f"file://{store}", rank=rank, world_size=2, timeout=timedelta(minutes=1)
    )
    torch.manual_seed(0)
    obs, reward, group = torch.randn(17, 3), torch.randn(16), torch.arange(16) // 2
    columns = obs[:-1], group, reward, obs[1:]
    joined = Transitions(*columns, group=group)
    own = Transitions(*(column.chunk(2)[rank] for column in columns), group=group.chunk(2)[rank])
    for options in ({"eta": 2.0}, {"eta": 2.0, "gamma": 0.9}, {"bound": 0.1, "gamma": 0.9}):
        dual = shaken(DualLoss(MLPValue(3, [8]), AlphaDivergence(0.5), **options))
        expected = gradients(dual(joined), dual)
        wrapped = nn.parallel.DistributedDataParallel(dual)
        wrapped(own, dual.temperature(joined) if dual.bound else None).backward()
        assert_close(tuple(p.grad for p in dual.parameters()), expected)
    distributed.destroy_process_group()


def test_ddp_gives_the_gradient_of_the_joined_batch(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    other = torch.multiprocessing.spawn(one_rank, (tmp_path / "store",), join=False, daemon=True)
    one_rank(1, tmp_path / "store")
    assert other.join()


def test_importing_is_light_and_changes_no_global_state():
    script = """
import random, sys
import fdiv_torch.cli
assert "torch" not in sys.modules
import numpy, torch
def state():
    seeds = torch.get_rng_state().tolist(), numpy.random.get_state()[1].tolist(), random.getstate()
    return seeds, torch.get_default_dtype(), torch.get_num_threads()
before = state()
from fdiv_torch import *
assert not {"gymnasium", "tensorboard", "matplotlib"} & sys.modules.keys()
from fdiv_torch.training import *
from fdiv_torch.experiments import *
assert state() == before
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def walk(path):
    steps = len(path) - 1
    return Transitions(path[:-1], torch.zeros(steps), (path[:-1] - path[1:])[:, 0], path[1:])


def test_state_moves_between_compiled_and_plain_networks():
    nets = torch.compile(nn.Linear(3, 1), backend="eager"), nn.Linear(3, 1)
    duals = [DualLoss(net, AlphaDivergence(0.5), 1.0) for net in nets]
    for source, other in (duals, duals[::-1]):
        other.load_state_dict(shaken(source).state_dict())
        assert_close(list(other.parameters()), list(source.parameters()))


@pytest.mark.filterwarnings("ignore::fdiv_torch.ConvergenceWarning")
def test_autocast_stalls_no_solve_and_blurs_no_values_in_silence():
    batch, net = walk(torch.randn(65, 3)), MLPValue(3, [16])
    dual = DualLoss(net, AlphaDivergence(0.5), 1.0)
    before = dual(batch).item()
    with torch.autocast("cpu", torch.bfloat16):
        assert solve_dual(dual, batch, max_steps=200).value < 0.05 * before
        net.shift.fill_(1000)
        weights = dual.weights(batch)
        dual.value_net = nn.Linear(3, 1)
        nn.init.constant_(dual.value_net.bias, 1000)
        with pytest.warns(UserWarning, match="too coarse"):
            dual(batch)
    assert_close(weights, torch.ones(64), atol=0.3, rtol=0)


def test_half_precision_inputs_of_the_fitting_losses():
    new, old, action = torch.randn(3, 8, 3)
    index, weights, log_std = torch.randint(3, (8,)), torch.rand(8) + 0.5, torch.zeros(3)
    for loss in (
        lambda old: categorical_policy_loss(new, old, index, weights),
        lambda old: gaussian_policy_loss(new, log_std, old, log_std, action, weights),
    ):
        assert_close(loss(old.half()), loss(old), atol=1e-2, rtol=0)


class Keyed(nn.Linear):
    def forward(self, obs):
        return super().forward(torch.cat([obs["pixels"], obs["rest"]], 1))


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_dict_and_uint8_observations_equal_their_flat_floats(options):
    flat, plain, keyed = walk(torch.randint(9, (33, 3)).float()), nn.Linear(3, 1), Keyed(3, 1)
    keyed.load_state_dict(plain.state_dict())
    obs, next_obs = (
        {"pixels": x[:, :2].byte(), "rest": x[:, 2:]} for x in (flat.obs, flat.next_obs)
    )
    batch = Transitions(obs, flat.action, flat.reward, next_obs).to(torch.float64)
    assert next(batch.minibatches(8)).obs["pixels"].dtype == torch.uint8
    duals = [DualLoss(net, AlphaDivergence(2), **options) for net in (plain, keyed)]
    assert_close(duals[1](batch), duals[0](flat))
    assert solve_dual(duals[1], batch, "newton").value == pytest.approx(
        solve_dual(duals[0], flat, "newton").value, abs=1e-3
    )
