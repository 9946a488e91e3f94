"""`reference_penalty` in the loop of `examples/language_model.py`. Name the parts, or run all."""

import sys
import time
from statistics import fmean, stdev
from types import SimpleNamespace

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from benchmarks.results import FOLDER, Run, column, grid, measure
from examples.language_model import Args, log_probs, main, sample, tune

WORDS, LENGTH = 30, 6
ALPHAS, BETAS, SEEDS = (0, 0.5, 1, 2), (0.03, 0.1, 0.3, 1), range(1, 6)


class Bigrams(nn.Embedding):
    """A language model whose next word hangs on the last alone, called as `transformers` is."""

    def forward(self, tokens: Tensor, logits_to_keep: int = 1) -> SimpleNamespace:
        return SimpleNamespace(logits=super().forward(tokens[:, -logits_to_keep:]))

    @torch.no_grad()
    def generate(self, tokens: Tensor, max_new_tokens: int, **_: object) -> Tensor:
        for _word in range(max_new_tokens):
            tokens = torch.cat([tokens, self(tokens).logits[:, 0].softmax(1).multinomial(1)], 1)
        return tokens


def on_bigrams(alpha: float, beta: float, seed: int, updates: int = 300) -> Run:
    """Each word has a normal score, and an answer earns their mean. The seed draws it all."""
    torch.manual_seed(seed)
    model, prompts, scores = Bigrams(WORDS, WORDS), torch.arange(4)[:, None], torch.randn(WORDS)
    scores = (scores - scores.mean()) / scores.std()
    args = Args(updates=updates, group=16, length=LENGTH, lr=0.05, alpha=alpha, beta=beta)
    *_, last = tune(model, prompts, -1, lambda answer: float(scores[answer].mean()), args)
    answers = sample(model, prompts := prompts.repeat(500, 1), LENGTH)
    entropy = -log_probs(model, prompts, answers).gather(2, answers[..., None]).mean()
    return last | {"reward": scores[answers].mean().item(), "entropy": entropy.item()}


def diversity() -> None:
    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    axes = figure.add_subplot(xlabel="entropy of a word, in nats", ylabel="reward")
    runs = measure("penalty", on_bigrams, grid(alpha=ALPHAS, beta=BETAS, seed=SEEDS))
    for alpha in ALPHAS:
        x, y = (
            [column(runs, key, alpha=alpha, beta=beta) for beta in BETAS]
            for key in ("entropy", "reward")
        )
        errors = ([stdev(seeds) / len(SEEDS) ** 0.5 for seeds in axis] for axis in (y, x))
        x, y = [*map(fmean, x)], [*map(fmean, y)]
        axes.errorbar(x, y, *errors, marker="o", elinewidth=0.5, label=f"α = {alpha}")
        print(f"α = {alpha}:", *(f"{b:.2f} at {a:.2f};" for a, b in zip(x, y, strict=True)))
    axes.legend()
    figure.savefig(FOLDER.parents[1] / "docs/penalty.png", dpi=100)


def on_distilgpt2(beta: float, seed: int) -> Run:
    """Means over the first update, and over the last three."""
    start = time.process_time()
    history = main(Args(seed=seed, beta=beta))
    last = {key: fmean(row[key] for row in history[-3:]) for key in history[0]}
    return last | {"first_reward": history[0]["reward"], "cpu_seconds": time.process_time() - start}


def language() -> None:
    print(*measure("language", on_distilgpt2, grid(beta=(0.03, 0.3, 1), seed=[1])), sep="\n")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (diversity, language)}
    for name in sys.argv[1:] or parts:
        parts[name]()
