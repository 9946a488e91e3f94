"""A policy's answers for many rows at once."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from fdiv_torch._math.trees import parts as spans
from fdiv_torch.config.settings import checked
from fdiv_torch.data.fields import as_states
from fdiv_torch.data.log import Hints
from fdiv_torch.data.names import find
from fdiv_torch.data.raw import Flaw
from fdiv_torch.deploy.base import BasePolicy
from fdiv_torch.deploy.tables import codes_of, labels_of
from fdiv_torch.errors import RunError
from fdiv_torch.spaces.structure import MASK, assemble, simple_parts
from fdiv_torch.spaces.validation import Fault, Reader


def observations(policy: BasePolicy, rows: Any, **forms: str) -> list[Tensor]:
    """A checked (N, ...) tensor for each part of the policy's space. `forms` are `predict`'s."""
    space = policy.observation_space
    if policy.schema.observations:
        rows = _coded(policy, rows, **checked(forms))
    try:
        if space.shape is None and isinstance(rows, list):  # Nested observations, one by one.
            found = [*map(np.stack, zip(*map(policy.observations.read, rows), strict=True))]
        else:
            first = rows = rows.to_numpy() if hasattr(rows, "to_numpy") else rows
            for key in simple_parts(space)[0][0]:
                first = first[key]
            found = Reader(space, len(first))(rows)
    except (Fault, LookupError, TypeError) as error:
        raise RunError(f"rows must be a batch of observations from {space}: {error}") from None
    return [*map(torch.from_numpy, found)]


def coded_row(policy: BasePolicy, obs: Any) -> Any:
    """One row of a table as an observation. Anything else comes back as it is."""
    fields = policy.schema.observations
    if fields and hasattr(obs, "keys"):
        keys = [str(key) for key in obs.keys()]  # noqa: SIM118, as a pandas row lists its values.
        if isinstance(obs, Mapping) or any(find(field.name, keys) for field in fields):
            return _coded(policy, [dict(obs)])[0]
        if "[" not in fields[0].name and not all(map(str.isdecimal, keys)):
            lack = f"this row lacks the policy's column names, such as {fields[0].name!r}"
            warnings.warn(f"{lack}, and is read by its order", stacklevel=5)
    return obs if policy.schema.plain else _coded(policy, [[*np.ravel(np.array(obs, object))]])[0]


def choices(policy: BasePolicy, parts: list[Tensor], mask: Any = None) -> Tensor:
    """The likeliest actions, as the network gives them."""
    return torch.cat([found.mode.cpu() for found in _distributions(policy, parts, mask)])


def actions(policy: BasePolicy, parts: list[Tensor], mask: Any = None) -> Any:
    """For `Policy.predict`."""
    kinds, fields = policy.actions, policy.schema.actions
    decoded = kinds.decode(choices(policy, parts, mask))
    arrays = [x.numpy().astype(part.dtype) for x, part in zip(decoded, kinds.parts, strict=True)]
    if len(fields) != len(arrays):
        return assemble(kinds.space, arrays)
    columns = [labels_of(x.reshape(len(x)), field) for x, field in zip(arrays, fields, strict=True)]
    return columns[0] if len(columns) == 1 else np.stack([x.astype(object) for x in columns], 1)


def probabilities(policy: BasePolicy, parts: list[Tensor], mask: Any = None) -> np.ndarray:
    """For `Policy.predict_proba`."""
    places = classes(policy)[1]
    found = (some.logits[:, places].double().cpu() for some in _distributions(policy, parts, mask))
    return torch.cat([logits.softmax(1) for logits in found]).numpy()


def classes(policy: BasePolicy) -> tuple[np.ndarray, Tensor]:
    """The options of a single discrete action, and their places among the policy's outputs."""
    kinds, fields = policy.actions, policy.schema.actions
    if kinds.reals or len(kinds.choices) > 1:
        raise NoClasses(f"this needs a single discrete action, not {kinds.space}")
    if len(fields) == 1 and fields[0].labels:
        codes = torch.from_numpy(np.array(fields[0].codes))
        return np.array(fields[0].labels), kinds.encode([codes])
    places = torch.arange(kinds.choices[0])
    return kinds.decode(places)[0].flatten().numpy(), places


class NoClasses(RunError, AttributeError):
    """As `classes_` is an attribute that only some policies have."""


def _coded(policy: BasePolicy, rows: Any, **forms: Any) -> np.ndarray:
    space, fields = policy.observation_space, policy.schema.observations
    try:
        codes = codes_of(rows, fields, Hints(schema=policy.schema, **forms))
    except Flaw as flaw:
        raise RunError(str(flaw)) from None
    if isinstance(space, spaces.Discrete):
        codes = as_states(codes, fields[0], space)
    return codes.reshape(len(codes), *(space.shape or ()))


@torch.no_grad()
def _distributions(policy: BasePolicy, parts: list[Tensor], mask: Any) -> Iterator[Any]:
    """A few thousand rows at a time."""
    rows, legal = len(parts[0]), None
    paths = [path for path, _ in simple_parts(policy.observation_space)]
    shown = [part for path, part in zip(paths, parts, strict=True) if path[:1] == (MASK,)]
    if shown and policy.actions.choices:
        legal = policy.actions.batch_mask(shown)
    if mask is not None:
        given, places = torch.as_tensor(np.asarray(mask)) != 0, classes(policy)[1]
        if given.shape not in ((len(places),), (rows, len(places))) or not given.any(-1).all():
            raise RunError(f"mask needs an entry for each of {len(places)} options, and a 1")
        wide = torch.zeros(rows, policy.actions.choices[0], dtype=torch.bool)
        wide[:, places] = given
        legal = wide if legal is None else legal & wide
    for span in spans(parts) or [slice(0)]:
        yield policy.distribution([x[span] for x in parts], None if legal is None else legal[span])
