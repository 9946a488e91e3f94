"""report.md and report.png."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fdiv_torch.data.coding import spelling
from fdiv_torch.data.log import Log
from fdiv_torch.deploy.policy import Policy
from fdiv_torch.records.files import replace_file
from fdiv_torch.reports.decisions import Decisions, decisions
from fdiv_torch.reports.rules import Condition, find_leaves
from fdiv_torch.reports.wording import sentence

_SHOWN = 10  # Actions, and lines about the log.
_CHANGED = 0.1  # The share of a group's decisions that must change, for it to be listed.


def write_report(folder: Path, policy: Policy, log: Log, estimate: dict[str, Any]) -> None:
    """Into the folder of a run."""
    found, read = decisions(policy, log), log.description.splitlines()
    shown = np.sort(
        np.argsort(-(found.logged + found.recommended).mean(0) * found.discrete, kind="stable")[
            :_SHOWN
        ]
    )
    lines = [
        *("# A policy from a log", "", f"**{sentence(estimate, log.facts)}**", ""),
        *("![The gain, and the actions now and as recommended](report.png)", ""),
        *("## What was read", "", *(f"- {_text(line, 400)}" for line in read[: 2 * _SHOWN]), ""),
        *("## Actions", "", *_action_table(found, shown), ""),
        *("## Where the decisions change", "", *_rules(found), ""),
        *("## What the estimate assumes", "", *_assumptions(log), ""),
    ]
    replace_file(folder / "report.md", "\n".join(lines).encode(errors="replace"))
    replace_file(folder / "report.png", _picture(found, shown, estimate))


def _action_table(found: Decisions, shown: np.ndarray) -> list[str]:
    form, unit = (".1%", "share") if found.discrete else (".4g", "mean")
    now, then = found.logged.mean(0), found.recommended.mean(0)
    rows = [f"| {_text(found.names[at])} | {now[at]:{form}} | {then[at]:{form}} |" for at in shown]
    left_out = [f"\nAnd {more} more."] if (more := len(found.names) - len(shown)) else []
    return [f"| Action | Its {unit} now | As recommended |", "|---|---|---|", *rows, *left_out]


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
            advice = f"{name} is recommended in {then[at]:.0%}, against {now[at]:.0%} now"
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
    ]
    if log.facts["rows"] > log.facts["episodes"]:
        lines[2] = (
            "The propensities were estimated, and a state holds all that matters of the past."
        )
    return [f"{number}. {line}" for number, line in enumerate(lines, 1)]


def _text(text: str, most: int = 60) -> str:
    """As a code span, where Markdown and HTML are plain text. A bar would split a table."""
    text = _line(text, most).replace("|", "¦")
    fence = "`" * (max(map(len, re.findall("`+", text)), default=0) + 1)
    return f"{fence} {text} {fence}" if len(fence) > 1 or not text else f"`{text}`"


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
    columns = (("now", found.logged, "grey"), ("recommended", found.recommended, "C0"))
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
