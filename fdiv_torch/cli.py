"""The `fdiv` command. PyTorch loads only once a command runs, to keep `--help` quick."""

import os
import sys
from dataclasses import asdict, field, make_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import tyro

from fdiv_torch.config.defaults import DEFAULTS
from fdiv_torch.config.literals import keyword_arguments
from fdiv_torch.config.settings import KEYS, LOG_KEYS, Config, checked
from fdiv_torch.config.sources import from_flags, shipped
from fdiv_torch.errors import RunError
from fdiv_torch.reports.wording import sentence

_TRACEBACK = "--traceback"


def _text(**options: Any) -> Any:
    """Optional text. Unlike `str | None`, it does not take the word None for nothing given."""
    spec = tyro.constructors.PrimitiveConstructorSpec(
        nargs=1,
        metavar="X",
        instance_from_str=lambda words: words[0],
        is_instance=lambda value: value is None or isinstance(value, str),
        str_from_instance=lambda value: [str(value)],
    )
    return Annotated[str | None, spec, tyro.conf.arg(**options)]


def _flag(key: str) -> tuple[str, Any, Any]:
    """A config key as optional text, so that only what the user typed overrides the file."""
    entry = Config.model_fields[key]
    defaults = [f"default: {'none' if entry.default in (None, '', {}, ()) else entry.default}"]
    defaults += [f"{kind}: {own[key]}" for kind, own in DEFAULTS.items() if key in own]
    options = {"help": entry.description, "help_behavior_hint": f"({'; '.join(defaults)})"}
    if key == "wrappers":
        several = Annotated[tuple[str, ...] | None, tyro.conf.arg(metavar="X [X ...]", **options)]
        return key, several, field(default=None)
    return key, _text(**options), field(default=None)


if TYPE_CHECKING:
    Flags = Any
    ColumnFlags = Any
else:
    Flags = Annotated[make_dataclass("Flags", map(_flag, KEYS)), tyro.conf.arg(name="")]
    _columns = make_dataclass("ColumnFlags", map(_flag, ("env", *LOG_KEYS)))
    ColumnFlags = Annotated[_columns, tyro.conf.arg(name="")]
ConfigName = Annotated[
    str | None, tyro.conf.arg(metavar="CONFIG", help=f"A TOML file, or {', '.join(shipped())}.")
]


def train(
    config: ConfigName = None, /, *, out: Path | None = None, resume: bool = False, flags: Flags
) -> None:
    """Train a policy. Flags override the config.

    Args:
        out: The run's folder. By default a new one under runs/.
        resume: Continue the run in --out.
    """
    from fdiv_torch import training

    training.train(config, out=out, resume=resume, **from_flags(asdict(flags)))


def evaluate(
    folder: Path,
    /,
    episodes: int = 10,
    env: str | None = None,
    env_kwargs: str = "",
    data: str | None = None,
    unit_column: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    stochastic: bool = False,
    max_steps: int = 10_000,
    seed: int = 0,
    best: bool = False,
    encoder: str | None = None,
    video: Path | None = None,
) -> None:
    """Play a trained policy and print its return.

    Args:
        folder: The run's folder.
        episodes: How many to play.
        env: Play this environment in place of the run's own.
        env_kwargs: Constructor arguments, over the run's own, such as 'g=9.8'.
        data: Estimate the gain from this later log, in place of playing.
        unit_column: That log's column of units, if it is not the run's own.
        decimal: Its decimal mark, . or a comma, if nothing else settles it.
        date_order: The same for dates: dmy or mdy.
        stochastic: Draw actions, instead of taking the likeliest.
        max_steps: Cut an episode off here.
        seed: Seeds the environment and the draws.
        best: Play the best policy under --eval-every, in place of the last.
        encoder: module:function, if the run's own encoder was passed from Python.
        video: Write an .mp4 or .gif file.
    """
    from fdiv_torch import training

    result = training.evaluate(
        folder,
        episodes,
        env=env,
        env_kwargs=keyword_arguments(env_kwargs),
        data=data,
        unit_column=unit_column,
        decimal=decimal,
        date_order=date_order,
        deterministic=not stochastic,
        max_steps=max_steps,
        seed=seed,
        best=best,
        encoder=encoder,
        video=video,
    )
    if data is not None:
        return print(sentence(result["estimate"], result["log"]))
    capped = f", {result['capped']} cut off at {max_steps} steps" if result["capped"] else ""
    success = f" Success rate {result['success_rate']:.0%}." if "success_rate" in result else ""
    print(
        f"Mean return {result['mean_return']:.5g} (standard deviation "
        f"{result['std_return']:.3g}) over {episodes} episodes{capped}.{success}"
    )


def inspect(path: str, /, *, flags: ColumnFlags) -> None:
    """Show what training would make of a log. Nothing is trained or written.

    Args:
        path: The log.
    """
    from fdiv_torch.training.inspection import describe

    print(describe(checked({"data": path} | from_flags(asdict(flags)))))


def predict(
    folder: Path,
    table: Path,
    /,
    *,
    out: Path,
    decimal: str = "",
    date_order: str = "",
    best: bool = False,
    encoder: str | None = None,
) -> None:
    """Write a table with the column `recommended` added.

    Args:
        folder: The run's folder.
        table: A CSV or Parquet file with the columns that the policy observes.
        out: A .csv or .parquet file.
        decimal: The decimal mark, . or a comma, if neither the table nor the log settles it.
        date_order: The same for dates: dmy or mdy.
        best: Take the best policy under --eval-every, in place of the last.
        encoder: module:function, if the run's own encoder was passed from Python.
    """
    from fdiv_torch.deploy import loading, table_files

    policy = loading.load(folder, best, encoder, imports=True).alone()
    forms = {"decimal": decimal, "date_order": date_order}
    rows = table_files.predict_file(policy, table.expanduser(), out.expanduser(), **forms)
    print(f"Wrote {rows:,} rows to {out}")


def export(
    folder: Path, file: Path, /, best: bool = False, encoder: str | None = None, masks: bool = False
) -> None:
    """Write a trained policy as an ONNX model.

    Args:
        folder: The run's folder.
        file: Where the model goes.
        best: Take the best policy under --eval-every, in place of the last.
        encoder: module:function, if the run's own encoder was passed from Python.
        masks: Take an action_mask input, even if training saw no masks.
    """
    from fdiv_torch.deploy import loading, onnx_export

    onnx_export.write(loading.load(folder, best, encoder, imports=True), file, masks or None)
    print(f"Wrote {file}")


def sweep(
    config: ConfigName = None,
    /,
    *,
    alphas: tuple[float, ...] = (0, 0.5, 1),
    seeds: tuple[int, ...] = (0, 1, 2, 3, 4),
    out: Path | None = None,
    jobs: int | None = None,
    ray: str | None = None,
    flags: Flags,
) -> None:
    """Train over α values and seeds, and compare. Run it again to do what is missing.

    Args:
        alphas: The α values.
        seeds: The seeds.
        out: The sweep's folder. By default one under runs/, named after the settings.
        jobs: Runs at a time. By default one for each core.
        ray: Run on the Ray cluster at this address: auto, local or host:port.
    """
    from fdiv_torch import experiments

    settings = from_flags(asdict(flags))
    runs = experiments.sweep(config, alphas, seeds, out=out, jobs=jobs, ray=ray, **settings)
    if failed := sum("error" in run for run in runs):
        raise RunError(f"{failed} of {len(runs)} runs failed; run the sweep again to retry them")


def reproduce(
    part: Literal["all", "bandit", "chain", "cliff_walking", "frozen_lake"] = "all",
    /,
    out: Path = Path("runs/paper"),
    jobs: int | None = None,
) -> None:
    """Redraw Figures 2 to 5 of the paper.

    Args:
        part: Which experiment.
        out: Where the PNG and CSV files go.
        jobs: Runs at a time. By default one for each core.
    """
    from fdiv_torch import experiments

    experiments.reproduce(part, out=out, jobs=jobs)


def _for_parsing(args: list[str]) -> list[str]:
    """Without --traceback, which goes anywhere, and with a value for a bare --one-step."""
    words = []
    for word, following in zip(args, [*args[1:], ""], strict=False):
        bare = word in ("--one-step", "--one_step") and following.lower() not in ("true", "false")
        words += [] if word == _TRACEBACK else [word, "true"] if bare else [word]
    return words


def main(args: list[str] | None = None) -> None:
    """Run one command. A fault of the user's is one line, and a non-zero exit."""
    for stream in (sys.stdout, sys.stderr):  # A legacy code page has no α.
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    sys.path.append(os.getcwd())  # For --env module:Id, --encoder and --wrappers.
    args = sys.argv[1:] if args is None else args
    try:
        tyro.extras.subcommand_cli_from_dict(
            {
                "train": train,
                "eval": evaluate,
                "inspect": inspect,
                "predict": predict,
                "export": export,
                "sweep": sweep,
                "reproduce": reproduce,
            },
            prog="fdiv",
            description=f"Policy improvement under any f-divergence. With {_TRACEBACK}, any "
            "command shows where an error was raised.",
            args=_for_parsing(args),
            config=(tyro.conf.FlagCreatePairsOff,),
        )
    except (RunError, OSError) as error:
        if _TRACEBACK in args:
            raise
        cause = " ".join(str(error).splitlines())
        if not isinstance(error, RunError):
            cause = f"{type(error).__name__} {cause}".strip() + f" ({_TRACEBACK} shows where)"
        sys.exit(f"error: {cause}")
    except KeyboardInterrupt:
        print(
            "Interrupted. A run goes on with --resume, and a sweep by rerunning.", file=sys.stderr
        )
        sys.exit(130)
