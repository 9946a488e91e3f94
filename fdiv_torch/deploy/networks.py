"""The policy and the value function that a config asks for."""

import math
from collections.abc import Callable
from typing import Any

import torch
from gymnasium import Space
from torch import nn

from fdiv_torch._imports import imported
from fdiv_torch._math.trees import each
from fdiv_torch.config.settings import Config
from fdiv_torch.envs.seeding import GlobalStream
from fdiv_torch.errors import RunError
from fdiv_torch.models import (
    FourierFeatures,
    LinearValue,
    MLPValue,
    NetworkPolicy,
    Normalizer,
    TablePolicy,
)
from fdiv_torch.models.encoders import ImageEncoder, SideBySide
from fdiv_torch.models.recurrent import Recurrent
from fdiv_torch.spaces.actions import Actions
from fdiv_torch.spaces.observations import VECTOR, Observations
from fdiv_torch.spaces.schema import Schema

EncoderFactory = Callable[[Space], nn.Module]

_FIRST_NOISE = 1.0


def find_encoder(
    config: Config, given: str | EncoderFactory | None, imports: bool = True
) -> EncoderFactory | None:
    """The user's encoder, if the run has one: `given`, or else with `imports` the config's."""
    if not config.own_encoder:
        return None
    if given is None and imports and config.encoder != "custom":
        given = config.encoder
    if given is None:
        named = "" if config.encoder == "custom" else repr(config.encoder)
        raise RunError(f"this run has an encoder of its own: pass it again, as encoder={named}")
    return imported(given, "encoder") if isinstance(given, str) else given


def observations_for(space: Space, config: Config, schema: Schema) -> Observations:
    """The form in which the networks of `config` take observations."""
    if config.model == "table":
        return Observations(space, "index")
    if config.own_encoder:
        return Observations(space, "nested", schema)
    convolved = config.model == "mlp" and config.encoder == "auto"
    return Observations(space, "pictures" if convolved else "flat", schema)


def make_policy(
    observations: Observations, actions: Actions, config: Config, factory: EncoderFactory | None
) -> TablePolicy | NetworkPolicy:
    """A new policy, which is uniform or centred."""
    if config.model == "table":
        return TablePolicy(observations.size, actions.choices[0])
    with GlobalStream(config.seed):
        encoder, inputs = _with_memory(*make_encoder(observations, factory), config.memory)
        policy = NetworkPolicy(
            inputs,
            actions.choices,
            actions.reals,
            config.hidden,
            activation="tanh" if config.activation == "auto" else config.activation,
            encoder=encoder,
            normalizer=make_normalizer(observations),
            squashed=config.method == "replay" and not actions.choices,
        )
    policy.layers.float()
    if policy.log_std is not None:
        # The noise is as long, as a vector, however many numbers an action has.
        first = math.log(_FIRST_NOISE / math.sqrt(actions.reals))
        policy.log_std.data = torch.full((actions.reals,), first, dtype=torch.float32)
    return policy


def make_normalizer(observations: Observations) -> Normalizer | None:
    """For the numbers in an observation, unless the user's encoder takes them as they are."""
    if observations.form == "nested" or not observations.size:
        return None
    return Normalizer(observations.size, VECTOR if observations.pictures else None).double()


def make_value(
    observations: Observations, config: Config, factory: EncoderFactory | None
) -> nn.Module:
    """A new value function, which is 0 everywhere."""
    size = observations.size
    with GlobalStream(config.seed + 1):
        if config.model == "table":
            zeros = torch.zeros(size, 1, dtype=torch.float64)
            return nn.Embedding.from_pretrained(zeros, freeze=False)
        if config.model == "fourier":
            features = FourierFeatures(size, config.features, config.bandwidth)
            return LinearValue(features, config.features).double()
        encoder, inputs = _with_memory(*make_encoder(observations, factory), config.memory)
        activation = "relu" if config.activation == "auto" else config.activation
        return MLPValue(inputs, config.hidden, activation=activation, encoder=encoder).float()


def _with_memory(
    encoder: nn.Module | None, inputs: int, units: int
) -> tuple[nn.Module | None, int]:
    if not units:
        return encoder, inputs
    recurrent = Recurrent(encoder, inputs, units).float()
    return recurrent, recurrent.size


def make_encoder(
    observations: Observations, factory: EncoderFactory | None
) -> tuple[nn.Module | None, int]:
    """A new encoder, if these observations need one, and the number of features."""
    if observations.form == "flat":
        return None, observations.size
    if observations.form == "pictures":
        parts: dict[str, nn.Module] = {VECTOR: nn.Identity()} if observations.size else {}
        for key, place in observations.pictures.items():
            space: Any = observations.parts[place]
            high = float(space.high.max()) if hasattr(space, "high") else 1.0
            parts[key] = ImageEncoder(space.shape, max(high, 1))
        encoder: Any = SideBySide(parts)
    elif isinstance(factory, nn.Module) or not callable(factory):
        raise RunError("encoder must be a function from the observation space to a new nn.Module")
    else:
        encoder = factory(observations.space)
    if not isinstance(encoder, nn.Module):
        raise RunError(f"encoder must return an nn.Module, not {encoder!r:.80}")
    # Dropout or batch statistics would make the ratio of two policies meaningless.
    encoder = encoder.cpu().float().eval()
    blank = each(torch.Tensor.float, observations.encode(observations.blank(3)))
    try:
        with torch.no_grad():
            features = encoder(blank)
    except Exception as error:
        raise RunError(f"encoder does not fit {observations.space}: {error!r}") from error
    if not isinstance(features, torch.Tensor) or features.ndim != 2 or len(features) != 3:
        found = tuple(features.shape) if isinstance(features, torch.Tensor) else type(features)
        raise RunError(f"encoder must give (N, features), but gave {found} for 3 observations")
    return encoder, features.shape[1]
