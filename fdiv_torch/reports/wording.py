"""An estimate in one sentence."""

from typing import Any


def sentence(estimate: dict[str, Any], facts: dict[str, Any]) -> str:
    """`facts` are those of the log."""
    if "withheld" in estimate:
        return f"There is no estimate of the gain, as {estimate['withheld']}."
    unit = "a row" if facts["rows"] == facts["episodes"] else "an episode"
    low, high = estimate["gain_low"], estimate["gain_high"]
    verdict = "" if low > 0 else ", so it is worse" if high < 0 else ", so no gain is shown"
    return (
        f"The policy's estimated gain is {_figure(estimate['gain'])} {unit} over the log's "
        f"{_figure(estimate['log_value'])} ({estimate['level']:.0%} interval {_figure(low)} to "
        f"{_figure(high)}){verdict}."
    )


def interval(estimate: dict[str, Any]) -> str:
    """The gain, and its ends."""
    gain, low, high = (_figure(estimate[key]) for key in ("gain", "gain_low", "gain_high"))
    return f"{gain} ({low} to {high})"


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.3g}"
