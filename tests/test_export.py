"""ONNX models, against `policy.act`."""

import sys
from functools import partial, reduce
from operator import getitem

import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from numpy.random import default_rng
from torch import nn

from fdiv_torch.cli import main
from fdiv_torch.records import checkpoint
from fdiv_torch.spaces.structure import simple_parts
from fdiv_torch.training import RunError, export, load_policy
from tests.guess import Anything, Encoder, run, stored
from tests.toys import Masked


def scramble(folder, name="checkpoint.pt"):
    """A tiny run leaves a policy that does the same everywhere."""
    state = stored(folder, name)
    for key, tensor in state["policy"].items():
        if key == "probs":
            tensor.uniform_(0, 1)
        elif key.startswith("layers."):
            tensor.normal_(std=0.5)
    checkpoint.save(folder / name, state)


def columns(space, rows):
    return [
        np.array([reduce(getitem, path, row) for row in rows], part.dtype)
        for path, part in simple_parts(space)
    ]


def compare(file, policy, observe, mask=None):
    """Return the names of the inputs and of the outputs."""
    session = onnxruntime.InferenceSession(file)
    names = [[x.name for x in end] for end in (session.get_inputs(), session.get_outputs())]
    for size in (1, 3, 40):
        rows, masks = [observe() for _ in range(size)], [mask and mask() for _ in range(size)]
        inputs = columns(policy.observation_space, rows) + ([np.int8(masks)] if mask else [])
        found = session.run(None, dict(zip(names[0], inputs, strict=True)))
        acts = [policy.act(obs, mask=legal) for obs, legal in zip(rows, masks, strict=True)]
        for ours, theirs in zip(columns(policy.action_space, acts), found, strict=True):
            assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape)
            np.testing.assert_allclose(theirs.astype(float), ours.astype(float), atol=1e-4)
    assert any(len(np.unique(part, axis=0)) > 1 for part in found)
    return names


def test_the_best_table_with_masks_from_the_command_line(tmp_path):
    run(tmp_path, Masked, eval_every=64)
    scramble(tmp_path, "best.pt")
    (tmp_path / "checkpoint.pt").write_bytes(b"")
    main(["export", str(tmp_path), str(tmp_path / "p.onnx"), "--best"])
    policy, rng = load_policy(tmp_path, best=True), default_rng(0)
    masks = partial(rng.permutation, [0, 1, 1])
    names = compare(tmp_path / "p.onnx", policy, partial(rng.integers, 3), masks)
    assert names == [["obs", "action_mask"], ["action"]]


def test_every_kind_of_space(tmp_path):
    # "view" and "cat" are also what the exporter calls values of its own.
    observations = Dict(
        view=Box(0, 255, (18, 18, 3), np.uint8),
        cat=Discrete(3, start=-1),
        far=Box(1e9, 1e9 + 1, (2,), np.float64),
        more=Tuple([MultiBinary(2), MultiDiscrete([[2, 3]], np.uint8, start=[[1, 4]])]),
    )
    actions = Dict(
        view=Box(np.float32([-1, 10]), np.float32([3, 11])),
        count=Box(0, 9, (1, 2), np.int32),
        rest=Tuple([Discrete(3, start=5), MultiBinary(2), MultiDiscrete([2, 3], start=[1, -4])]),
    )
    run(tmp_path, partial(Anything, observation_space=observations, action_space=actions))
    scramble(tmp_path)
    export(tmp_path, tmp_path / "p.onnx", masks=True)
    rng = default_rng(0)

    def mask():
        return np.concatenate([np.arange(n) != rng.integers(n + 1) for n in (3, 2, 2, 2, 3)])

    observations.seed(0)
    names = compare(tmp_path / "p.onnx", load_policy(tmp_path), observations.sample, mask)
    assert set(names[0]) == {"view", "cat", "far", "more.0", "more.1", "action_mask"}
    assert set(names[1]) == {"action.view", "count", "rest.0", "rest.1", "rest.2"}


def test_fourier_with_the_mask_in_the_observation(tmp_path):
    def show(cue=None):
        return {"x": rng.normal(size=2).astype("f"), "action_mask": rng.permutation([0, 1, 1])}

    space, rng = Dict(x=Box(-9, 9, (2,)), action_mask=MultiBinary(3)), default_rng(0)
    env = partial(Anything, observation_space=space, action_space=Discrete(3, start=2), show=show)
    run(tmp_path, env, model="fourier")
    scramble(tmp_path)
    export(tmp_path, tmp_path / "p.onnx")
    names = compare(tmp_path / "p.onnx", load_policy(tmp_path), show)
    assert set(names[0]) == {"x", "action_mask"}


def test_an_encoder_that_asks_for_the_batch_size(tmp_path):
    observations = Box(-1, 1, (2, 2), seed=0)
    env = partial(Anything, observation_space=observations, action_space=Box(-2, 5, ()))
    run(tmp_path, env, encoder=Encoder)
    scramble(tmp_path)
    export(tmp_path, tmp_path / "p.onnx", encoder=Encoder)
    policy = load_policy(tmp_path, encoder=Encoder)
    assert compare(tmp_path / "p.onnx", policy, observations.sample) == [["obs"], ["action"]]


class Branching(nn.Module):
    def __init__(self, space):
        super().__init__()

    def forward(self, obs):
        return obs if obs.sum() > -1e9 else torch.zeros_like(obs)


def test_what_cannot_be_exported_gets_one_line(tmp_path, monkeypatch, capfd):
    run(tmp_path, encoder=Branching)
    write = partial(export, tmp_path, encoder=Branching)
    with pytest.raises(RunError, match=r"cannot be exported.*encoder.*\Z"):
        write(tmp_path / "p.onnx")
    assert capfd.readouterr() == ("", "")
    with pytest.raises(RunError, match=r"must be named \.onnx"):
        write(tmp_path / "checkpoint.pt")
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    with pytest.raises(RunError, match="export extra"):
        write(tmp_path / "p.onnx")
    assert not list(tmp_path.glob("*onnx*"))
