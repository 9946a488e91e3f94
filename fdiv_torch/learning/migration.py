"""A released learner's `state_dict`, under today's keys."""

from typing import Any

from torch import nn

# The start of a released key, and what it became. Each that the learner has is filled.
_RENAMED = [
    ("actor.brake", "algorithm.lr_scale"),
    ("actor.floor", "algorithm.actor.log_std_floor"),
    ("first_value", "algorithm.critic.first_value"),
    ("largest_reward", "algorithm.critic.largest_reward"),
    ("critic.", "algorithm."),
    ("algorithm.value.q.", "algorithm.q."),
    ("algorithm.temperature.", "algorithm.student.temperature."),
    ("", "algorithm."),
    ("", ""),
]


def current_keys(released: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """The entries of `released` that a learner whose state is `own` still has a use for."""
    return {
        name: value
        for key, value in released.items()
        for old, new in _RENAMED
        if key.startswith(old) and (name := new + key.removeprefix(old)) in own
    }


def rename_released_keys(learner: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """A hook for `load_state_dict`. What a released state lacks stays as the learner has it."""
    marks = "first_value", "spread", "critic.q.shift", "critic.evaluated"  # One for each learner.
    logs = "algorithm.student.steps", "algorithm.counts.tries"  # Those of version 3.
    if not any(prefix + key in state for key in marks + logs * (prefix + "done" in state)):
        return
    released = {k.removeprefix(prefix): state.pop(k) for k in [*state] if k.startswith(prefix)}
    own = learner.state_dict()
    if "done" in released:  # A log's learner. That of version 2 fits its Q anew.
        released = {k: v for k, v in released.items() if not k.startswith("temperature.")}
        released = {k: v for k, v in released.items() if not k.startswith("critic.")}
        released |= {f"student.{k}": v for k, v in released.items() if k.startswith("policy.")}
    state.update({prefix + k: v for k, v in (own | current_keys(released, own)).items()})
