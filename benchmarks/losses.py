"""`reweight` against entmax, and `DualLoss` against a squared TD error. Forward and backward."""

import torch
from entmax import entmax_bisect
from torch import Tensor, nn

from benchmarks import in_turn
from fdiv_torch import AlphaDivergence, DualLoss, Transitions, reweight

ROWS, ARMS, ALPHA = 4096, 64, 1.5


def against_entmax(dtype: torch.dtype) -> None:
    values = torch.randn(ROWS, ARMS, dtype=dtype, requires_grad=True)
    prior, pull = torch.full((ARMS,), 1 / ARMS, dtype=dtype), torch.randn(ROWS, ARMS, dtype=dtype)
    scale = ARMS ** (1 - ALPHA)
    exact = entmax_bisect(values.detach().double() * scale, ALPHA, n_iter=100)

    def ours() -> Tensor:
        return reweight(values, prior, AlphaDivergence(ALPHA), 1.0).policy

    def theirs(steps: int) -> Tensor:
        return entmax_bisect(values * scale, ALPHA, n_iter=steps)

    def error(policy: Tensor) -> float:
        return float((policy.detach() - exact).abs().max())

    # The peer gets the fewest bisections that come within twice our error.
    matched = next((n for n in range(1, 60) if error(theirs(n)) <= 2 * error(ours())), 60)
    for steps in (matched, 50):
        us, peer = in_turn(
            lambda: torch.autograd.grad(ours(), values, pull),
            lambda steps=steps: torch.autograd.grad(theirs(steps), values, pull),
            repeats=40,
        )
        print(
            f"reweight, {dtype}: {us * 1e3:.1f} ms, error {error(ours()):.0e}; entmax with {steps} "
            f"bisections {peer * 1e3:.1f} ms, error {error(theirs(steps)):.0e}: {peer / us:.1f}x"
        )


def value_net() -> nn.Module:
    return nn.Sequential(
        nn.Linear(8, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 1)
    )


def random_batch(rows: int) -> Transitions:
    obs, next_obs = torch.randn(2, rows, 8)
    return Transitions(obs, torch.zeros(rows), torch.randn(rows), next_obs)


def against_td(**options: float) -> None:
    net, batch = value_net(), random_batch(ROWS)
    dual = DualLoss(net, AlphaDivergence(0.5), **options)

    def td() -> None:
        error = batch.reward + (0.99 * net(batch.next_obs) - net(batch.obs)).squeeze(1)
        error.square().mean().backward()

    us, peer = in_turn(lambda: dual(batch).backward(), td, repeats=300)
    print(
        f"DualLoss {options}: {us * 1e3:.2f} ms; TD {peer * 1e3:.2f} ms: {us / peer:.2f} its time"
    )


if __name__ == "__main__":
    torch.manual_seed(0)
    against_entmax(torch.float32)
    against_entmax(torch.float64)
    against_td(eta=1.0)
    against_td(eta=1.0, gamma=0.99)
    against_td(bound=0.1, gamma=0.99)
