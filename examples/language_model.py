"""Tune distilgpt2 on a CPU to write cheerful sentences, with grouped samples as in GRPO.

pip install '.[language]' && python examples/language_model.py
"""

import copy
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
import tyro
from torch import Tensor, nn

from fdiv_torch import AlphaDivergence, policy_loss, reference_penalty

PROMPTS = [
    "The film was",
    "My week was",
    "This book is",
    "The food was",
    "Our trip was",
    "The day felt",
]
CHEERFUL = re.compile(
    r"\b(good|great|happy|love[ds]?|fun|best|nice|amazing|wonderful|beautiful|perfect|excellent)\b"
)


@dataclass
class Args:
    model: str = "distilbert/distilgpt2"
    seed: int = 0
    updates: int = 12
    group: int = 8
    """Answers to each prompt."""
    length: int = 8
    lr: float = 5e-5
    alpha: float = 1.0
    """Of the penalty. 1 is KL(π ‖ π_ref), and 0 is KL(π_ref ‖ π)."""
    beta: float = 0.1
    """The weight of the penalty."""
    bound: float = 0.1


def sample(model: nn.Module, prompts: Tensor, length: int) -> Tensor:
    """(B, length) tokens or fewer, from the model's own distribution, with no top-k."""
    options = {"do_sample": True, "top_k": 0, "attention_mask": torch.ones_like(prompts)}
    return model.generate(prompts, max_new_tokens=length, **options)[:, prompts.shape[1] :]


def log_probs(model: nn.Module, prompts: Tensor, answers: Tensor) -> Tensor:
    """(B, length, vocabulary) at each place of the answers."""
    given = torch.cat([prompts, answers[:, :-1]], 1)
    return model(given, logits_to_keep=answers.shape[1]).logits.log_softmax(-1)


def tune(
    model: nn.Module, prompts: Tensor, end: int, score: Callable[[Tensor], float], args: Args
) -> Iterator[dict[str, float]]:
    """Take (P, tokens) prompts and the token that ends an answer. Yield each update's metrics."""
    model.eval()  # Dropout would make the policy differ from the one that sampled.
    reference = copy.deepcopy(model).requires_grad_(False)
    step, penalty = AlphaDivergence(0.5), AlphaDivergence(args.alpha)
    optimizer = torch.optim.Adam(model.parameters(), args.lr, fused=True)
    prompts = prompts.repeat_interleave(args.group, 0)
    for _ in range(args.updates):
        answers = sample(model, prompts, args.length)
        ends = (answers == end).long()
        mask = ends.cumsum(1) - ends == 0  # Up to the first end, which counts too.
        reward = torch.tensor([score(a[m]) for a, m in zip(answers, mask, strict=True)])
        groups = reward.view(-1, args.group)
        advantage = (groups - groups.mean(1, keepdim=True)).view(-1, 1)  # One for each answer.

        new, ref = log_probs(model, prompts, answers), log_probs(reference, prompts, answers)
        log_prob, ref_log_prob = (x.gather(2, answers[..., None])[..., 0] for x in (new, ref))
        old_log_prob = log_prob.detach()  # Keep it, to take more steps on these answers.
        loss = policy_loss(log_prob, old_log_prob, advantage, step, bound=args.bound, mask=mask)
        loss += args.beta * reference_penalty(log_prob, ref_log_prob, penalty, mask=mask)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()

        # The exact divergence over the vocabulary, in the first answer to each prompt.
        some = slice(None, None, args.group)
        exact = penalty(new[some].detach(), ref[some], log=True)[mask[some]].mean()
        yield {"reward": reward.mean().item(), "divergence": exact.item()}


def main(args: Args) -> list[dict[str, float]]:
    try:
        from transformers import AutoModelForCausalLM, AutoTokenizer
    except ImportError:
        raise SystemExit(
            "this example needs the language extra: pip install '.[language]'"
        ) from None
    torch.manual_seed(args.seed)
    tokenizer = AutoTokenizer.from_pretrained(args.model)
    model = AutoModelForCausalLM.from_pretrained(args.model)
    model.generation_config.pad_token_id = tokenizer.eos_token_id
    prompts = torch.tensor(tokenizer(PROMPTS).input_ids)  # All have three tokens.

    def score(answer: Tensor) -> float:
        """The number of different cheerful words."""
        return float(len(set(CHEERFUL.findall(tokenizer.decode(answer).lower()))))

    history = []
    for metrics in tune(model, prompts, tokenizer.eos_token_id, score, args):
        history.append(metrics)
        print("reward {reward:.2f}, divergence {divergence:.3f} a token".format(**metrics))
    for prompt, answer in zip(PROMPTS, sample(model, prompts, args.length), strict=True):
        print(prompt + tokenizer.decode(answer))
    return history


if __name__ == "__main__":
    main(tyro.cli(Args))
