"""Each loss against its usual peer, forward and backward."""

from itertools import cycle

import torch
from entmax import entmax_bisect
from torch import Tensor, nn

from benchmarks import in_turn
from fdiv_torch import AlphaDivergence, DualLoss, Transitions, policy_loss, reweight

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


def against_clip(*shape: int, alpha: float = 0.5) -> None:
    """With two axes there is a mask. Some rows are outside the range of either side's guard."""
    old, advantage = -torch.rand(shape), torch.randn(shape)
    new, div = (old + 0.5 * torch.randn(shape)).requires_grad_(), AlphaDivergence(alpha)
    mask = torch.rand(shape) < 0.7 if len(shape) > 1 else None

    def mean(x: Tensor) -> Tensor:
        return x.mean() if mask is None else (x * mask).sum() / mask.sum()

    def clip() -> None:
        centred, ratio = advantage - mean(advantage), (new - old).exp()
        gain = centred / ((advantage.std() if mask is None else mean(centred**2).sqrt()) + 1e-8)
        mean(torch.max(-gain * ratio, -gain * ratio.clamp(0.8, 1.2))).backward()

    us, peer = in_turn(
        lambda: policy_loss(new, old, advantage, div, bound=0.1, mask=mask).backward(),
        clip,
        repeats=1000,
    )
    print(
        f"policy_loss, {shape}, α = {alpha}: {us * 1e3:.3f} ms; "
        f"clip {peer * 1e3:.3f} ms: {us / peer:.2f} its time"
    )


def value_net() -> nn.Module:
    return nn.Sequential(
        nn.Linear(8, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 1)
    )


def random_batch(rows: int) -> Transitions:
    obs, next_obs = torch.randn(2, rows, 8)
    return Transitions(obs, torch.zeros(rows), torch.randn(rows), next_obs)


def against_td(rows: int, alpha: float = 0.5, **options: float) -> None:
    """Each call meets another batch, and ours pays for making `Transitions` of it."""
    net = value_net()
    dual = DualLoss(net, AlphaDivergence(alpha), gamma=0.99, **options)
    batches = [vars(random_batch(rows)) for _ in range(50)]
    columns = [[b[key] for key in ("obs", "action", "reward", "next_obs")] for b in batches]
    for_us, for_td = cycle(columns), cycle(columns)

    def td() -> None:
        obs, _, reward, next_obs = next(for_td)
        (reward + (0.99 * net(next_obs) - net(obs)).squeeze(1)).square().mean().backward()

    us, peer = in_turn(lambda: dual(Transitions(*next(for_us))).backward(), td, repeats=500)
    print(
        f"DualLoss, {rows} rows, α = {alpha}, {options}: {us * 1e3:.2f} ms; "
        f"TD {peer * 1e3:.2f} ms: {us / peer:.2f} its time"
    )


if __name__ == "__main__":
    torch.manual_seed(0)
    against_entmax(torch.float32)
    against_entmax(torch.float64)
    for alpha in (0, 0.5, 1, 2):
        against_clip(256, alpha=alpha)
    against_clip(ROWS)
    against_clip(64, 512)
    for alpha in (0, 0.5, 1, 2):
        against_td(256, alpha, bound=0.1)
    against_td(256, eta=1.0)
    against_td(ROWS, bound=0.1)
