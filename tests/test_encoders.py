"""Pictures, and the user's own networks."""

from functools import partial

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, Tuple
from torch import nn

from fdiv_torch.cli import main
from fdiv_torch.learning import Learner
from fdiv_torch.models.encoders import ImageEncoder
from fdiv_torch.training import RunError, evaluate, export, load_policy
from tests.guess import FLAGS, GUESS, LEARNS, Anything, Encoder, Guess, run, stored


def picture(shape, dtype=np.uint8):
    return Box(0, 1 if dtype is bool else 255, shape, dtype)


@pytest.mark.parametrize(
    ("shape", "channels", "sides"),
    [
        ((84, 84, 3), 3, (84, 84)),
        ((3, 84, 84), 3, (84, 84)),
        ((30, 40, 1), 1, (30, 40)),
        ((4, 30, 40), 4, (30, 40)),
        ((17, 20), 1, (17, 20)),
        ((8, 8, 12), 12, (8, 8)),
        ((2, 10, 10, 4), 8, (10, 10)),
        ((2, 3, 10, 12), 6, (10, 12)),
    ],
    ids=str,
)
def test_the_layout_of_a_picture_is_found(shape, channels, sides):
    encoder, seen = ImageEncoder(shape), []
    encoder.layers.register_forward_pre_hook(lambda module, args: seen.extend(args))
    assert encoder(torch.full((2, *shape), 255.0)).ndim == 2
    assert seen[0].equal(torch.ones(2, channels, *sides))


def test_channels_first_and_last_are_the_same_picture():
    first, last, pixels = ImageEncoder((3, 9, 8)), ImageEncoder((9, 8, 3)), torch.rand(2, 3, 9, 8)
    last.load_state_dict(first.state_dict())
    torch.testing.assert_close(last(pixels.permute(0, 2, 3, 1)), first(pixels))


@pytest.mark.parametrize(
    ("space", "keyed"),
    [(picture((8, 8, 3)), False), (picture((2, 18, 18)), True), (picture((8, 8), bool), True)],
    ids=["channels last", "channels first in a Dict", "flags in a Dict"],
)
def test_pictures_are_convolved_kept_small_and_learned(space, keyed, tmp_path, monkeypatch):
    def show(cue):
        pixels = space.low.copy()
        np.array_split(pixels, 2)[cue][:] = space.high.max()
        return {"camera": pixels, "speed": [0.0]} if keyed else pixels

    def spy(self, batch, *rest):
        dtypes.update(obs["picture0"].numpy().dtype for obs in (batch.obs, batch.next_obs))
        return update(self, batch, *rest)

    dtypes, update = set(), Learner.update
    monkeypatch.setattr(Learner, "update", spy)
    whole = Dict(camera=space, speed=Box(0, 1)) if keyed else space
    env = partial(Guess, observation_space=whole, show=show)
    run(tmp_path, env, **LEARNS | {"steps": 256, "policy_lr": 0.003})
    assert dtypes == {space.dtype} and evaluate(tmp_path, env=env)["mean_return"] == 4
    assert any(isinstance(module, nn.Conv2d) for module in load_policy(tmp_path).modules())


def test_a_flat_encoder_convolves_nothing(tmp_path):
    run(tmp_path, partial(Anything, observation_space=picture((8, 8))), encoder="flat")
    assert stored(tmp_path)["policy"]["layers.0.weight"].shape == (8, 64)


def test_an_encoder_gets_floats_nested_as_the_space_is(tmp_path):
    class Nested(nn.Module):
        def forward(self, obs):
            parts = obs["camera"], *obs["rest"]
            assert [part.dtype for part in parts] == [torch.float32] * 3
            assert [part.shape[1:] for part in parts] == [(8, 8), (), (2,)]
            return torch.cat([part.reshape(len(part), -1) for part in parts], 1)

    space = Dict(camera=picture((8, 8)), rest=Tuple([Discrete(3), Box(0, 1, (2,), np.float64)]))
    given, env = [], partial(Anything, observation_space=space)
    run(tmp_path, env, encoder=lambda space: given.append(space) or Nested())
    assert given == [space, space]  # One for the policy, and one for the value function.


def test_an_encoder_from_python_is_trained_and_needed_again(tmp_path):
    run(tmp_path, encoder=Encoder)
    before = stored(tmp_path)
    run(tmp_path, encoder=Encoder, resume=True, steps=128)
    for part in ("policy", "learner"):
        key = next(key for key in stored(tmp_path)[part] if key.endswith("layers.1.weight"))
        assert not before[part][key].equal(stored(tmp_path)[part][key])
    policy = load_policy(tmp_path, encoder=Encoder)
    assert policy.probs([1.0]).equal(policy.probs([1.0]))  # Dropout is off.
    assert evaluate(tmp_path, 1, encoder="tests.guess:Encoder")["mean_length"] == 4

    resume, write = partial(run, resume=True, steps=128), partial(export, file=tmp_path / "a.onnx")
    for use in (load_policy, evaluate, write, resume):
        with pytest.raises(RunError, match="pass it again"):
            use(tmp_path)
        for other in ({"width": 5}, {"activation": nn.ReLU}):
            with pytest.raises(RunError, match="encoder does not fit"):
                use(tmp_path, encoder=partial(Encoder, **other))


def test_a_named_encoder_is_imported_by_all_but_load_policy(tmp_path, capsys):
    out = ["--out", str(tmp_path)]
    main(["train", "--env", GUESS, "--encoder", "tests.guess:Encoder", *FLAGS, *out])
    main(["train", "--resume", "--steps", "96", *out])
    main(["eval", str(tmp_path)])
    assert "Mean return" in capsys.readouterr().out.splitlines()[-1]
    with pytest.raises(RunError, match=r"encoder='tests\.guess:Encoder'"):
        load_policy(tmp_path)


@pytest.mark.parametrize(
    ("encoder", "cause"),
    [
        (nn.Flatten(), "must be a function"),
        (lambda space: None, "must return an nn.Module"),
        (lambda space: nn.Linear(7, 2), "does not fit Box"),
        (lambda space: nn.Flatten(0), r"must give \(N, features\)"),
        ("nowhere:make", "cannot be loaded"),
    ],
)
def test_a_bad_encoder_is_refused_before_training(encoder, cause, tmp_path):
    with pytest.raises(RunError, match=cause):
        run(tmp_path / "run", encoder=encoder)
    assert not (tmp_path / "run").exists()
