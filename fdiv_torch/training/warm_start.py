"""Beginning a run with what another has learned."""

from typing import Any

import torch

from fdiv_torch.config.settings import Config
from fdiv_torch.errors import RunError
from fdiv_torch.learning.migration import current_keys
from fdiv_torch.learning.offline.distillation import BARRED
from fdiv_torch.models import NetworkPolicy
from fdiv_torch.records import checkpoint
from fdiv_torch.training.run import Run

_SHAPE = "model", "hidden", "activation", "features", "bandwidth", "memory", "policy_keys"
_TASK = "env", "env_kwargs", "wrappers"
# Of a learner: the value function, and how gently a policy that is this far on should move.
_LEARNED = (
    *("algorithm.critic.dual.value_net.", "algorithm.critic.largest_reward"),
    *("algorithm.lr_scale", "algorithm.actor.memory.", "largest_reward", "q.", "nonzero", "log_e"),
)
_COUNTED = "counts.", "value", "legal"  # A table's model of its task.
_SETTLED = 100_000  # The rows that a policy counts as having seen, if its file does not say.
_UNLIKELY = -3.0  # A logit.
_LEAST_LOG_STD = -2.3


class WarmStart:
    """The run in a folder, or the policy in a file such as its best.pt."""

    def __init__(self, source: str) -> None:
        self._path = checkpoint.locate(source)
        self.state = checkpoint.load(self._path)
        with checkpoint.unpacking(self._path):
            self._config = Config(**self.state["config"])

    def settings(self, given: dict[str, Any]) -> dict[str, Any]:
        """`given`, with the networks' shape and wrappers, and the same task unless it names one."""
        before = self._config
        for key in _SHAPE:
            if given.get(key, "auto") not in ("auto", getattr(before, key)):
                raise RunError(
                    f"{key} = {given[key]!r} conflicts with init_from, which has "
                    f"{getattr(before, key)!r}: leave it out"
                )
        encoder = given.get("encoder", "auto")
        own = before.own_encoder and encoder != "flat"
        if encoder not in ("auto", before.encoder) and not own:
            raise RunError(f"encoder conflicts with init_from, which has {before.encoder!r}")
        same = given.get("env", before.env) == before.env
        task = {key: getattr(before, key) for key in _TASK if same or key == "wrappers"}
        shape = {key: getattr(before, key) for key in _SHAPE}
        shape["encoder"] = before.encoder if encoder == "auto" else encoder
        if before.method == "replay" and not given.get("data"):
            task["method"] = "replay"
        reals = "Box" in str(self.state["spaces"][1])
        if reals and ((task | given).get("method") == "replay") != (before.method == "replay"):
            raise RunError("init_from cannot carry real actions between method replay and another")
        return task | given | shape | {"init_from": str(self._path.absolute())}

    def apply(self, run: Run) -> None:
        """Give a new run the networks and statistics. Its optimisers and counts start afresh."""
        same = run.config.env and all(
            getattr(run.config, k) == getattr(self._config, k) for k in _TASK
        )
        wanted: tuple[str, ...] = (
            () if run.config.offline else _LEARNED + (_COUNTED if same else ())
        )
        if self._config.offline and self._config.model != "table":
            wanted = ()  # A log's networks are of other kinds.
        with checkpoint.unpacking(self._path):
            run.policy.restore(self.state)
            run.policy.masked, run.statistics = False, self.state["statistics"]
            if self._config.offline and isinstance(run.policy.net, NetworkPolicy):
                _reopen(run.policy.net)
            own, stored = run.learner.state_dict(), self.state.get("learner", {})
            own |= {k: v for k, v in current_keys(stored, own).items() if k.startswith(wanted)}
            if run.config.model != "table":
                own["seen"] = stored.get("seen", torch.tensor(_SETTLED))
            run.learner.load_state_dict(own)


@torch.no_grad()
def _reopen(net: NetworkPolicy) -> None:
    """Let a policy try what its log lacked."""
    bias = net.head.bias[: sum(net.choices)]
    bias.masked_fill_(bias <= BARRED, _UNLIKELY)
    if net.log_std is not None:
        net.log_std.clamp_(min=_LEAST_LOG_STD)
