"""Newton against CVXPY on random MDPs, and a whole Chain run by Adam against one by Newton."""

import tempfile

from benchmarks import in_turn
from fdiv_torch import AlphaDivergence, DualLoss, solve_dual
from fdiv_torch.training import train
from tests.oracles import primal, random_mdp, table


def against_cvxpy(states: int, alpha: float) -> None:
    mdp = random_mdp(0, states, actions=4, successors=3)

    def ours() -> float:
        dual = DualLoss(table(states), AlphaDivergence(alpha), eta=1.0)
        return solve_dual(dual, mdp.batch(), "newton", tol=1e-5).value

    def theirs() -> float:
        return primal(mdp, alpha, eta=1.0)[0]

    us, peer = in_turn(ours, theirs, repeats=15)
    print(
        f"{states} states, α = {alpha}: Newton {us * 1e3:.1f} ms; CVXPY {peer * 1e3:.1f} ms: "
        f"{peer / us:.1f}x. The values differ by {abs(ours() - theirs()):.0e}"
    )


def chain(solver: str) -> None:
    with tempfile.TemporaryDirectory() as out:
        train("chain", method="paper", solver=solver, out=out, progress=False)


if __name__ == "__main__":
    for states in (50, 500):
        for alpha in (0.5, 1):
            against_cvxpy(states, alpha)
    adam, newton = in_turn(lambda: chain("adam"), lambda: chain("newton"), repeats=5)
    print(f"Chain: Adam {adam:.2f} s; Newton {newton:.2f} s: {adam / newton:.1f} times its time")
