"""A policy as an ONNX model."""

import io
import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium import Space, spaces
from torch import Tensor, nn

from fdiv_torch._imports import extra
from fdiv_torch.deploy.loading import Folder, Saved, load
from fdiv_torch.deploy.networks import EncoderFactory
from fdiv_torch.deploy.policy import Policy
from fdiv_torch.errors import RunError
from fdiv_torch.records.files import replace_file
from fdiv_torch.spaces.structure import MASK, has_mask, simple_parts


def export(
    folder: Folder,
    file: Folder,
    *,
    best: bool = False,
    encoder: str | EncoderFactory | None = None,
    masks: bool | None = None,
) -> None:
    """Write an ONNX model that gives `policy.act` for each row of a batch of any size.

    It takes `obs` as the environment gives them, and returns `action` as `env.step` takes them. A
    Dict or Tuple has an input or an output for each part, named by its keys. A policy
    with memory also takes `state`, zeros at the start of an episode, and gives `next_state`.

    Args:
        folder, best, encoder: as for `load_policy`.
        file: where the model goes.
        masks: whether it takes `action_mask` too, an int8 that is 1 for each legal option. By
            default it does if the environment gave masks in training.
    """
    write(load(folder, best, encoder, imports=False), Path(file), masks)


def write(saved: Saved, path: Path, masks: bool | None) -> None:
    """`export`, for a policy that is loaded already."""
    extra("onnxscript", "export", "export")
    policy = saved.alone()
    if path.suffix.lower() != ".onnx":  # Lest it replace a checkpoint.
        raise RunError(f"{path}: the model must be named .onnx")
    if masks and not policy.actions.choices:
        raise RunError(f"masks need discrete actions, not {policy.action_space}")
    inputs = _names(policy.observation_space, "obs")
    example = policy.observations.blank(3)
    if not has_mask(policy.observation_space) and (policy.masked if masks is None else masks):
        inputs.append(MASK)
        example.append(torch.ones(3, sum(policy.actions.choices), dtype=torch.int8))
    outputs = [f"action.{n}" if n in inputs else n for n in _names(policy.action_space, "action")]
    if policy.memory:
        inputs, outputs = [*inputs, "state"], [*outputs, "next_state"]
        example.append(torch.zeros(3, policy.memory, dtype=torch.float32))
    if twice := [name for name in inputs + outputs if (inputs + outputs).count(name) > 1]:
        raise RunError(f"two parts of the spaces would both be named {twice[0]!r}: rename a key")
    with _hushed():
        program = _converted(_Deployed(policy).eval(), example)
    _rename(program.model.graph, inputs + outputs)
    for part in (program.model.graph, *program.model.graph.all_nodes()):
        part.metadata_props.clear()  # They hold stack traces, with the paths of this machine.
    if policy.schema.observations or policy.schema.actions:
        program.model.metadata_props["columns"] = json.dumps(_columns(policy))
    replace_file(path.expanduser(), program.model_proto.SerializeToString())


def _columns(policy: Policy) -> dict[str, Any]:
    """For each number of `obs` and `action`: its name, and any labels that it is a place among."""
    roles = {"obs": policy.schema.observations, "action": policy.schema.actions}
    return {
        role: [
            {"name": f.name, "kind": f.kind, "labels": f.labels if f.indexed else None}
            for f in fields
        ]
        for role, fields in roles.items()
    }


def _converted(module: nn.Module, example: list[Tensor]) -> Any:
    """Left to trace by itself, the exporter would fix the batch size in silence if that helped."""
    free, named = (([{0: rows}] * len(example),) for rows in (torch.export.Dim.DYNAMIC, "batch"))
    for strict in (False, True):  # Only the slower, strict tracer can follow `len(obs)`.
        try:
            traced = torch.export.export(module, (example,), dynamic_shapes=free, strict=strict)
            return torch.onnx.export(traced, dynamic_shapes=named, verbose=False)
        except Exception as error:
            failure = error
    cause = str(failure.__cause__ or failure).strip().partition("\n")[0]
    raise RunError(
        f"the policy cannot be exported; does torch.export take its encoder? {cause}"
    ) from failure


def _rename(graph: Any, names: list[str]) -> None:
    """Name the inputs and outputs. A key such as "view" may be the name of an inner value too."""
    inner = [value for node in graph for value in node.outputs]
    for value in (*graph.initializers.values(), *inner):
        if value.name in names:
            value.name = f"inner/{value.name}"
    for value, name in zip((*graph.inputs, *graph.outputs), names, strict=True):
        value.name = name


class _Deployed(nn.Module):
    def __init__(self, policy: Policy) -> None:
        super().__init__()
        self.policy, self.paths = (
            policy,
            [path for path, _ in simple_parts(policy.observation_space)],
        )
        self.dtypes = [torch.from_numpy(np.zeros(0, p.dtype)).dtype for p in policy.actions.parts]

    def forward(self, inputs: list[Tensor]) -> tuple[Tensor, ...]:
        policy, actions = self.policy, self.policy.actions
        given = [x for path, x in zip(self.paths, inputs, strict=False) if path[:1] == (MASK,)]
        given += inputs[len(self.paths) : -1 if policy.memory else None]
        mask = actions.batch_mask(given) if given and actions.choices else None
        distribution, state = policy.step(inputs[: len(self.paths)], mask, inputs[-1])
        chosen = map(Tensor.to, actions.decode(distribution.mode), self.dtypes)
        return (*chosen, state) if policy.memory else tuple(chosen)


def _names(space: Space, whole: str) -> list[str]:
    """Keys joined by dots. What has no key to begin with is named after the `whole`."""
    keyed = isinstance(space, spaces.Dict)
    paths = (path if keyed else (whole, *path) for path, _ in simple_parts(space))
    return [".".join(map(str, path)) or whole for path in paths]


@contextmanager
def _hushed() -> Iterator[None]:
    """The exporter warns of its own internals, about which a user can do nothing."""
    level = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(level)
