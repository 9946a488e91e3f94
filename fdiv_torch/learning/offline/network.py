"""A policy network from a fixed log. Held-out rows decide how long to fit and how far to move."""

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor, nn

from fdiv_torch._math.trees import Obs
from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.divergences import FDivergence
from fdiv_torch.errors import RunError
from fdiv_torch.learning.base import Metrics
from fdiv_torch.learning.offline.actions import LoggedActions
from fdiv_torch.learning.offline.behaviour import Listed, Sampled, can_list
from fdiv_torch.learning.offline.distillation import Distillation
from fdiv_torch.learning.offline.estimate import NOT_LISTED, Estimate, one_step_estimate, withheld
from fdiv_torch.learning.offline.future import FutureValue
from fdiv_torch.learning.offline.outcome import OutcomeModel
from fdiv_torch.learning.offline.rows import FOLDS, Rows
from fdiv_torch.learning.offline.step import Choice, HeldOut, choose, describe_step
from fdiv_torch.models import NetworkPolicy
from fdiv_torch.reweighting import reweight
from fdiv_torch.transitions import Transitions

_CHECKED_ROWS = 2048  # For the policy's loss.
_JITTER = 0.3  # Of the distance between two rows, for the states that the policy is taught in.
_LESSONS = 50_000  # The least number of those.
_MASKED = 8  # One taught row in this many has options forbidden, so that the rest are ranked.
_REPORTED = "held_out_td_error", "held_out_policy_loss", "effective_sample_size", "divergence"


class NetworkFromLog(nn.Module):
    """Fits its `stages` in turn, each for at most `updates` steps.

    1. The behaviour policy, which is the prior.
    2. The reward of each action.
    3. For episodes: the value of each state, and then what each action does to the next state's.
    4. The policy, to `reweight` of the prior at the η that `choose` finds.
    """

    def __init__(
        self,
        policy: NetworkPolicy,
        log: Transitions,
        encode: Callable[[Obs], Obs],
        propensity: Tensor | None,
        div: FDivergence,
        settings: Settings,
        updates: int,
    ) -> None:
        super().__init__()
        self._div, self._settings = div, settings
        device = policy.head.weight.device
        actions = LoggedActions(policy, log.action.to(device))
        listed = can_list(actions, len(log))
        self._propensity = propensity if listed else None
        self.rows = rows = Rows(log, encode, device, policy.normalizer)
        self.behaviour = (Listed if listed else Sampled)(rows, actions, policy, settings, updates)
        self.reward = OutcomeModel(self.behaviour, lambda: rows.reward, policy, settings, updates)
        self.value = self.future = None
        if isinstance(self.behaviour, Listed) and not rows.one_step and settings.gamma > 0:
            self.value = FutureValue(self.behaviour, policy, div, settings, updates)
            self.future = OutcomeModel(self.behaviour, self._change, policy, settings, updates)
        self.student = Distillation(policy, actions, settings, updates)

    def update(self, due: int, left: int, generator: torch.Generator | None) -> Metrics:
        """Do the share `due`/`left` of the steps that may remain."""
        student, stages = self.student, self._models()
        self.rows.fit_normalizer()
        if not student.steps:
            student.begin()
        steps = math.ceil(due / left * sum(stage.left for stage in (*stages, student)))
        for stage in stages:
            if (taken := min(steps, stage.left)) > 0:
                stage.fit(taken, generator)
                steps -= taken
        metrics = dict.fromkeys((*_REPORTED, "eta", "dual"), math.nan)
        if any(stage.left for stage in stages):
            return metrics
        if (taken := min(steps, student.left)) > 0:
            loss = student.fit(lambda size: self._teach(size, generator), taken)
            if not math.isfinite(loss):
                raise RunError("the policy network overflowed: lower policy_lr")
        return metrics | self._metrics()

    @property
    def fitted(self) -> bool:
        """Whether the policy has been through all stages."""
        return not self.student.left

    def judge(self, actions: Tensor) -> Estimate:
        """The estimate for the (N, ...) `actions` of a policy that learned from other rows."""
        if reason := self._no_estimate():
            return withheld(reason)
        assert isinstance(self.behaviour, Listed)
        self.rows.fit_normalizer()
        for stage in self._models():
            stage.fit(stage.left, torch.Generator().manual_seed(0))
        places = self.behaviour.place_of(actions)
        return one_step_estimate(self._held_out([self.reward]), places, self.reward.mean)

    def estimate(self) -> Estimate:
        """Of the policy's likeliest actions."""
        if reason := self._no_estimate():
            return withheld(reason)
        behaviour, rows, held = self.behaviour, self.rows, self._held_out([self.reward])
        assert isinstance(behaviour, Listed)
        choice, gaps = self._step[0], []
        for span in rows.spans(FOLDS):
            q, _, wanted = self._solve(inputs := rows.inputs(span))
            with torch.no_grad():
                final = behaviour.place_of(self.student.policy.given(inputs).mode)
            # A combination that the log lacks counts as its worst.
            q = torch.cat([q, q.amin(1, keepdim=True)], 1)
            picks = torch.stack([wanted.argmax(1), final % q.shape[1], choice.actions[span]], 1)
            gaps.append((values := q.gather(1, picks))[:, :1] - values[:, 1:])
        lost, unscored = rows.mean(torch.cat(gaps).double()).tolist()
        return one_step_estimate(held, choice.actions, self.reward.mean, lost, unscored)

    def _no_estimate(self) -> str:
        if not isinstance(self.behaviour, Listed):
            return NOT_LISTED
        if not self.rows.one_step:
            return (
                "no interval has been shown to cover for episodes with networks; if each row is a "
                "decision of its own, give --one-step"
            )
        return ""

    def _models(self) -> list[Listed | Sampled | OutcomeModel | FutureValue]:
        stages = self.behaviour, self.reward, self.value, self.future
        return [stage for stage in stages if stage is not None]

    def _change(self) -> Tensor:
        """(N,) γ·v(s'), less what the behaviour policy expects of it, which leaves less to fit."""
        assert self.value is not None
        later, usual = self.value.gained()
        return later - (usual - self.reward.mean - (self._prior * self.reward.held_out).sum(1))

    @cached_property
    def _prior(self) -> Tensor:
        return torch.cat([self.behaviour.options(span)[0] for span in self.rows.spans()])

    def _held_out(self, models: list[OutcomeModel]) -> HeldOut:
        behaviour, rows = self.behaviour, self.rows
        probs = behaviour.probs if isinstance(behaviour, Listed) else self._prior
        propensity = probs.gather(1, behaviour.taken[:, None])[:, 0].clamp(min=1 / len(rows))
        if self._propensity is not None:
            propensity = self._propensity.to(propensity)
        q = torch.stack([model.held_out for model in models]).sum(0)
        outcome = torch.stack([model.outcome - model.mean for model in models]).sum(0)
        return HeldOut(q, self._prior, behaviour.taken, propensity, outcome, rows.weight, rows.fold)

    @cached_property
    def _step(self) -> tuple[Choice, list[OutcomeModel]]:
        """The step, and the models that make up Q.

        What comes later counts only if the log shows that actions change it. Else its noise,
        which is that of a whole return, would drown their plain effect on the reward.
        """
        settings, models, floor = self._settings, [self.reward], 0.0
        if self.value and self.future and choose(self._held_out([self.future]), self._div).evident:
            models, floor = [self.reward, self.future], self.value.least_eta
        return choose(
            self._held_out(models), self._div, settings.eta, settings.bound, floor
        ), models

    @torch.no_grad()
    def _solve(self, inputs: Obs) -> tuple[Tensor, Tensor, Tensor]:
        """Q, the prior and the new policy over listed options, by all folds together."""
        assert isinstance(self.behaviour, Listed)
        (choice, models), prior = self._step, self.behaviour.prior(inputs)
        q = torch.stack([model.predict(inputs, prior) for model in models]).sum(0)
        return q, prior, reweight(q, prior, self._div, choice.eta).policy

    @cached_property
    def _on_log(self) -> tuple[Tensor, Metrics]:
        """The new policy's mean action in each row, out of fold, and metrics of that step."""
        (choice, models), behaviour, rows = self._step, self.behaviour, self.rows
        held, wanted, means, squares = self._held_out(models), [], [], []
        for span in rows.spans():
            wanted.append(reweight(held.q[span], held.prior[span], self._div, choice.eta).policy)
            if (numbers := behaviour.options(span)[1]) is not None:
                mean = behaviour.average(wanted[-1], numbers)
                squares.append(behaviour.average(wanted[-1], numbers.square()) - mean.square())
                # The shift goes on the logged action, so that the clone's own errors cancel.
                shift = behaviour.average(wanted[-1] - held.prior[span], numbers)
                means.append(behaviour.actions.features(rows.action[span]) + shift)
        if squares:
            reals = slice(len(behaviour.actions.allowed), None)
            self.student.set_noise(rows.mean(torch.cat(squares))[reals].clamp(min=0).sqrt())
        policy = torch.cat(wanted)
        value = self.reward.mean + rows.mean((policy * held.q).sum(1))
        metrics = describe_step(self._div, policy, held.prior, rows.weight) | {"eta": choice.eta}
        metrics["held_out_td_error"] = float(rows.mean(held.errors().square()).sqrt())
        return torch.cat(means or [policy[:0]]), metrics | {"dual": float(value)}

    def _teach(self, size: int, generator: torch.Generator | None) -> tuple[Obs, Tensor, Tensor]:
        """A `Teacher`."""
        listed, log = isinstance(self.behaviour, Listed), self.rows
        count = len(self._lessons[0]) if listed else len(log)
        drawn = torch.randint(count, (size,), generator=generator).to(log.device)
        if not listed:
            wanted = self._on_log[0][drawn]
            return log.inputs(drawn), torch.ones_like(wanted, dtype=torch.bool), wanted
        rows, wanted, legal = (column[drawn] for column in self._lessons)
        return self._near(rows), legal, wanted

    def _near(self, rows: Tensor) -> Obs:
        """The states of rows[:, 0], moved along the line from rows[:, 2] to rows[:, 1]."""
        inputs = self.rows.inputs(rows[:, 0])
        if not (isinstance(inputs, Tensor) and inputs.is_floating_point()):
            return inputs
        return inputs + _JITTER * (self.rows.inputs(rows[:, 1]) - self.rows.inputs(rows[:, 2]))

    @cached_property
    def _lessons(self) -> tuple[Tensor, ...]:
        """Listed options can be solved anywhere, so the policy is also taught between the rows.

        Returns:
            The rows for `_near`, the mean features wanted there, and the options that count.
        """
        behaviour, log = self.behaviour, self.rows
        generator, lessons = torch.Generator().manual_seed(0), []
        count = min(max(len(log), _LESSONS), self.student.most * self._settings.minibatch)
        drawn = torch.randint(len(log), (count, 3), generator=generator).to(log.device)
        drawn[::2, 2] = drawn[::2, 1]
        for rows in drawn.split(log.part_size(FOLDS)):
            q, prior, wanted = self._solve(self._near(rows))
            legal = torch.rand(q.shape, generator=generator).to(q.device) < 0.6
            legal |= (torch.arange(len(q), device=q.device) % _MASKED != 1)[:, None]
            legal |= ((legal & (prior > 0)).sum(1, keepdim=True) < 2) | (
                len(behaviour.actions.choices) > 1
            )
            best = q.masked_fill(~legal | (prior == 0), -torch.inf).argmax(1)
            wanted = wanted * legal + 1e-9 * nn.functional.one_hot(best, behaviour.count)
            wanted = behaviour.average(wanted / wanted.sum(1, keepdim=True), None)
            lessons.append((rows, wanted, behaviour.average(legal.float(), None) > 0))
        return tuple(map(torch.cat, zip(*lessons, strict=True)))

    @torch.no_grad()
    def _metrics(self) -> Metrics:
        rows, policy = self.rows, self.student.policy
        count = min(_CHECKED_ROWS, rows.part_size(FOLDS))
        some = torch.arange(0, len(rows), -(-len(rows) // count), device=rows.device)
        inputs, action = rows.inputs(some), rows.action[some]
        metrics = dict(self._on_log[1])
        if isinstance(self.behaviour, Listed):
            wanted = self.behaviour.average(self._solve(inputs)[2], None)
            loss = self.student.loss(policy.outputs(inputs), wanted)
        else:
            loss = -policy.given(inputs).log_prob(action.reshape(len(some), -1)).mean()
        if policy.log_std is not None:
            metrics["policy_std"] = float(policy.log_std.mean().exp())
        return metrics | {"held_out_policy_loss": float(loss)}
