"""Cross-fitting: a network for each fold, which never sees that fold, with early stopping."""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from fdiv_torch._nn.adam import ClippedAdam
from fdiv_torch._nn.parameters import gradient, trained
from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.errors import RunError
from fdiv_torch.learning.offline.rows import FOLDS, Rows
from fdiv_torch.models.ensembles import Ensemble

# From a network and the rows that `Ensemble.apart` takes, to something for each row.
RowFunction = Callable[[Ensemble, Tensor], Tensor]

_CHECKED_ROWS = 4096  # Of each fold.
_PATIENCE = 200  # Steps without progress, beside half as many as led to the best.
_AVERAGING = 0.01  # The rate of the running average, which takes out the noise of single steps.
_SPARSITY = 9.0  # Of the group lasso, over the noise that the log leaves in a gradient.


class CrossFit(nn.Module):
    """At most `most` Adam steps, on half a minibatch for each fold.

    `best` is the running average of `net` that did best on held-out rows.
    """

    steps: Tensor
    best_step: Tensor
    best_loss: Tensor
    finished: Tensor

    def __init__(self, net: Ensemble, rows: Rows, settings: Settings, most: int) -> None:
        super().__init__()
        self.net, self._rows, self._most, self._size = net, rows, most, settings.minibatch
        self.average, self.best = (copy.deepcopy(net).requires_grad_(False) for _ in range(2))
        self.optimizer = ClippedAdam(trained(net), settings.critic_lr)
        self.register_buffer("steps", torch.tensor(0))
        self.register_buffer("best_step", torch.tensor(0))
        self.register_buffer("best_loss", torch.tensor(math.inf))
        self.register_buffer("finished", torch.tensor(False))

    @property
    def left(self) -> int:
        """The most steps that it may yet take."""
        return 0 if self.finished else max(self._most - int(self.steps), 1)

    def fit(self, loss_of: RowFunction, steps: int, generator: torch.Generator | None) -> None:
        """Take that many steps, unless it finishes first."""
        rows, first = self._rows, int(self.steps)
        size = min(-(-self._size // 2), len(rows))
        pairs = list(zip(self.average.parameters(), self.net.parameters(), strict=True))
        if first == 0:
            self._check(loss_of)
        for step in range(first + 1, first + steps + 1):
            drawn = rows.training(size, generator)
            loss = (loss_of(self.net, drawn) * rows.weight[drawn].float()).mean()
            self.optimizer.step(gradient(loss, self.optimizer.moved))
            with torch.no_grad():
                self._shrink_inputs(min(_SPARSITY * (size / len(rows)) ** 0.5, 3))
                for slow, fast in pairs:
                    slow.lerp_(fast, max(5 / (step + 4), _AVERAGING))
            self.steps += 1
            if step % (10 if step <= 100 else 50) == 0 or step >= self._most:
                self._check(loss_of)
                if step >= min(self._most, 1.5 * int(self.best_step) + _PATIENCE):
                    self.finished.fill_(True)
                    return

    @torch.no_grad()
    def out_of_fold(self, function: RowFunction, repeats: int = 1) -> Tensor:
        """(N, ...) `function` of each row, by the network that has not seen it."""
        rows, found = self._rows, None
        for part in rows.by_fold.split(rows.part_size(FOLDS * repeats), 1):
            values = function(self.best, part := part.flatten())
            found = values.new_empty(len(rows), *values.shape[1:]) if found is None else found
            found[part] = values
        assert found is not None
        return found

    def _shrink_inputs(self, penalty: float) -> None:
        """A proximal step of the group lasso, which silences the inputs that say nothing."""
        weight = self.net.weights[0]
        size = weight.norm(dim=2, keepdim=True).clamp(min=1e-12)
        weight.mul_((1 - penalty * self.optimizer.lr / size).clamp(min=0))

    @torch.no_grad()
    def _check(self, loss_of: RowFunction) -> None:
        rows = self._rows
        some = rows.by_fold[:, :: -(-rows.by_fold.shape[1] // _CHECKED_ROWS)]
        flat = (part.flatten() for part in some.split(rows.part_size(FOLDS), 1))
        loss = sum(float((loss_of(self.average, x) * rows.weight[x]).sum()) for x in flat)
        if not math.isfinite(loss):
            raise RunError("the networks overflowed: lower critic_lr")
        if loss < self.best_loss:
            self.best.load_state_dict(self.average.state_dict())
            self.best_loss.fill_(loss)
            self.best_step.copy_(self.steps)
