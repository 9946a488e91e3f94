"""report.md and report.png."""

import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fdiv_torch.data.coding import spelling
from fdiv_torch.data.log import Log
from fdiv_torch.deploy.policy import Policy
from fdiv_torch.learning.offline.estimate import LEVEL, WORKING_LEVEL
from fdiv_torch.records.files import replace_file
from fdiv_torch.reports.decisions import Decisions, decisions
from fdiv_torch.reports.rules import Condition, find_leaves
from fdiv_torch.reports.wording import interval, sentence

_SHOWN = 10  # Actions.
_CHANGED = 0.1  # The share of a group's decisions that must change, for it to be listed.
_SMALL = 5000  # Rows, below which the folds' policies may be far from the final one.


def write_report(
    folder: Path, policy: Policy, log: Log, findings: dict[str, Any], notes: list[str]
) -> None:
    """Into the folder of a run. `notes` say what the learner trimmed or assumed."""
    found, estimate = decisions(policy, log), findings["estimate"]
    baselines, read = findings.get("baselines", {}), log.description.splitlines()
    shares = (found.logged + found.recommended).mean(0) * found.discrete
    shown = np.sort(np.argsort(-shares, kind="stable")[:_SHOWN])
    lines = [
        *("# A policy from a log", "", f"**{_plain(sentence(estimate, log.facts))}**", ""),
        *(" ".join(_verdict(estimate, baselines, log.facts["rows"])), ""),
        *("![The gain, and the actions now and under the policy](report.png)", ""),
        *("## What was read", "", *(f"- {_text(line, 400)}" for line in read)),
        *(*(f"- {note}" for note in notes), ""),
        *("## Actions", "", *_action_table(found, shown), "", *_baseline_table(baselines)),
    ]
    if estimate.get("gain_low", 1) > 0:
        lines += ["## Where the decisions change", "", *_rules(found), ""]
    lines += ["## What the estimate assumes", "", *_assumptions(log), ""]
    replace_file(folder / "report.md", "\n".join(lines).encode(errors="replace"))
    replace_file(folder / "report.png", _picture(found, shown, estimate))


def _verdict(estimate: dict[str, Any], baselines: dict[str, Any], rows: int) -> Iterator[str]:
    if estimate.get("gain_low", 0) > 0:
        yield "The log supports a change, under the assumptions below."
    else:
        yield "As no gain is shown, this report does not recommend the change."
    if known := {name: x for name, x in baselines.items() if "withheld" not in x}:
        best = max(known, key=lambda name: known[name]["gain"])
        if estimate["gain_low"] <= known[best]["gain"]:
            yield (
                f"Within its interval, the policy does not beat always taking {_text(best)}, whose "
                f"estimated gain is {interval(known[best])}."
            )
    if baselines and rows < _SMALL:
        yield (
            "The log is small, and the figure scores the folds' policies, which each learned from "
            "four fifths of it. The final policy may differ from those, for better or worse."
        )


def _action_table(found: Decisions, shown: np.ndarray) -> list[str]:
    form, unit = (".1%", "share") if found.discrete else (".4g", "mean")
    now, then = found.logged.mean(0), found.recommended.mean(0)
    rows = [f"| {_text(found.names[at])} | {now[at]:{form}} | {then[at]:{form}} |" for at in shown]
    left_out = [f"\nAnd {more} more."] if (more := len(found.names) - len(shown)) else []
    return [f"| Action | Its {unit} now | Under the policy |", "|---|---|---|", *rows, *left_out]


def _baseline_table(baselines: dict[str, Any]) -> list[str]:
    if not baselines:
        return []
    rows = [
        f"| {_text(name)} | {'Too little overlap' if 'withheld' in x else interval(x)} |"
        for name, x in sorted(baselines.items(), key=lambda item: -item[1].get("gain", -np.inf))
    ]
    left_out = [f"\nsummary.json has {len(rows) - _SHOWN} more."] * (len(rows) > _SHOWN)
    head = "| Action | Estimated gain, were it always taken |", "|---|---|"
    return [*head, *rows[:_SHOWN], *left_out, ""]


def _rules(found: Decisions) -> list[str]:
    logged, recommended, lines = found.logged, found.recommended, []
    spread = np.maximum(logged.std(0), 1e-30)
    target = recommended if found.discrete else (recommended - logged) / spread
    leaves = find_leaves(found.codes, found.fields, target)
    for conditions, rows in sorted(leaves, key=lambda leaf: -len(leaf.rows)):
        now, then = logged[rows].mean(0), recommended[rows].mean(0)
        change = then - now if found.discrete else abs(then - now) / spread
        name = _text(found.names[at := int(then.argmax() if found.discrete else change.argmax())])
        advice = f"{name} averages {then[at]:.4g}, against {now[at]:.4g} now"
        if found.discrete:
            advice = f"the policy takes {name} in {then[at]:.0%}, against {now[at]:.0%} now"
        if change[at] >= _CHANGED:
            where = (
                "Where " + " and ".join(map(_condition, conditions)) if conditions else "Overall"
            )
            lines.append(f"- {where} ({len(rows) / len(logged):.0%} of rows): {advice}.")
    if not lines:
        return ["No large group of rows changes much."]
    return [
        "These rules only sum the policy up. Use `predict` for the decisions themselves.",
        "",
        *lines,
    ]


def _condition(condition: Condition) -> str:
    value = "" if condition.value is None else f" {_text(spelling(condition.value))}"
    return f"{_text(condition.name)} {condition.relation}{value}"


def _assumptions(log: Log) -> list[str]:
    chances = "were estimated from the log" if log.propensity is None else "are as the log says"
    lines = [
        "**No hidden causes.** Whoever chose the actions knew nothing about the outcome beyond the "
        "observed columns. Nothing in a log can check that, and only a random trial ensures it.",
        "Every observed column was known before the action was chosen.",
        f"The propensities, the chances that the actions had, {chances}.",
        "New cases are like the logged ones, and one decision does not affect another case.",
        f"{'Rows' if log.unit is None else 'Units'} are independent, but for any named above, and "
        "no reward is too rare to have been seen.",
        f"The interval is taken at {WORKING_LEVEL:.0%}, so as to hold at {LEVEL:.0%} though the "
        "folds share rows and the models are not exact.",
    ]
    if log.facts["rows"] > log.facts["episodes"]:
        lines[2] = (
            "The propensities were estimated, and a state holds all that matters of the past."
        )
        lines[4] = lines[4].replace("Rows", "Episodes")
    return [f"{number}. {line}" for number, line in enumerate(lines, 1)]


def _text(text: str, most: int = 60) -> str:
    """As a code span, where Markdown and HTML are plain text. A bar would split a table."""
    text = _line(text, most).replace("|", "¦")
    fence = "`" * (max(map(len, re.findall("`+", text)), default=0) + 1)
    return f"{fence} {text} {fence}" if len(fence) > 1 or not text else f"`{text}`"


def _plain(text: str) -> str:
    """A sentence that may name columns, with Markdown and HTML escaped."""
    return re.sub(r"[\\`*<>\[\]&|]|\b_|_\b", r"\\\g<0>", _line(text, len(text)))


def _line(text: str, most: int) -> str:
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return text if len(text) <= most else text[: most - 1] + "…"


def _picture(found: Decisions, shown: np.ndarray, estimate: dict[str, Any]) -> bytes:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    gain, actions = figure.subplots(1, 2, width_ratios=(2, 3))
    gain.set(title="Estimated gain over the log", yticks=[])
    if "withheld" in estimate:
        gain.text(0.5, 0.5, "No estimate: see report.md", ha="center")
        gain.set(xticks=[])
    else:
        middle, low, high = (estimate[key] for key in ("gain", "gain_low", "gain_high"))
        gain.errorbar(middle, 0, xerr=[[middle - low], [high - middle]], fmt="o", capsize=6)
        gain.axvline(0, color="grey", linestyle=":")
        gain.set(xlabel=f"with its {estimate['level']:.0%} interval")
    columns = (("now", found.logged, "grey"), ("the policy", found.recommended, "C0"))
    for side, (label, values, colour) in enumerate(columns):
        if found.discrete:
            places = np.arange(len(shown)) + 0.4 * side - 0.2
            actions.barh(places, 100 * values.mean(0)[shown], 0.4, label=label, color=colour)
        else:
            ends = found.logged[:, 0].min(), found.logged[:, 0].max()
            actions.hist(
                values[:, 0].clip(*ends), 30, range=ends, label=label, color=colour, alpha=0.6
            )
    if found.discrete:
        names = [_line(found.names[at], 24) for at in shown]
        actions.set_yticks(range(len(shown)), names, parse_math=False)
        actions.set(xlabel="% of rows", ylim=(len(shown) - 0.5, -0.5))
    else:
        actions.set_xlabel(_line(found.names[0], 40), parse_math=False)
    actions.set_title("Actions")
    figure.legend(loc="outside lower right", ncols=2, frameon=False)
    with warnings.catch_warnings(action="ignore"):  # Of letters that the font lacks.
        figure.savefig(picture := io.BytesIO(), format="png", dpi=100)
    return picture.getvalue()
