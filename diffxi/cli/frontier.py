"""The command that draws frontiers, and what it shares with the one that reruns the paper."""

from pathlib import Path
from typing import Annotated, Any

import typer

from diffxi import size_limits
from diffxi.api.config import input_paths, read
from diffxi.api.sections import Confirming, Estimating, Reading, Risk
from diffxi.api.settings import HISTORICAL_ONLY, Settings
from diffxi.cli import console
from diffxi.cli.answers import Answer
from diffxi.cli.options import Returns, flags_of
from diffxi.mandate.core import CoreSettings
from diffxi.mandate.mandate import TermSettings
from diffxi.storage.names import CONFIG_NAME

Trials = Annotated[
    int | None,
    typer.Option(
        min=2,
        max=size_limits.MAX_TRIALS,
        metavar="NUMBER",
        help="Simulated estimates to average over. Default: 10,000, and fewer for many assets.",
    ),
]
Seed = Annotated[int, typer.Option(metavar="NUMBER", help="Seeds every random draw.")]
Folder = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace this command's files there.")]

SECTIONS = CoreSettings, TermSettings, Risk, Estimating, Reading, Confirming
# Estimates are drawn, not computed from a window of returns.
UNUSED = *HISTORICAL_ONLY, "mean_half_life"


@flags_of(*SECTIONS, without=(*UNUSED, "max_variance", "max_volatility"))
def frontier(
    returns: Returns = None,
    xi: Annotated[
        list[str] | None,
        typer.Option(
            metavar="CHOICE",
            help="A Ξ to draw beside Markowitz: paper_rule, chi_square, a number κ for κ²I, or an "
            "export or run folder. May be repeated. Default: paper_rule.",
        ),
    ] = None,
    points: Annotated[
        int, typer.Option(min=2, max=1000, metavar="NUMBER", help="Risk caps on each curve.")
    ] = 20,
    trials: Trials = None,
    seed: Seed = 0,
    out: Folder = Path("runs/frontier"),
    overwrite: Overwrite = False,
    **flags: Any,
) -> Answer:
    """Draw the true, estimated and actual frontiers, taking the data's mean as the true μ.

    With no RETURNS it uses those of a run that --xi names, or else a built-in synthetic market.
    """
    configs = (Path(name).expanduser() / CONFIG_NAME for name in xi or ())
    if returns is None and (config := next(filter(Path.is_file, configs), None)):
        stored = read(config)
        returns = stored.get("returns")
        flags |= {k: stored.get(k) for k in (*Reading.model_fields, "window") if flags[k] is None}
    settings = simulation_settings(returns, trials, seed, flags)
    table_file, plot_file = (out.expanduser() / name for name in ("frontier.csv", "frontier.png"))

    from diffxi.api.frontier import frontier_study
    from diffxi.report.frontier_plots import frontier_png
    from diffxi.report.tables import LABELS, Table, number
    from diffxi.storage.outputs import Outputs

    outputs = Outputs("a frontier", overwrite, input_paths(settings))
    outputs.require_free([table_file, plot_file])
    found = frontier_study(settings, xi or ["paper_rule"], points)
    outputs.write({table_file: found.table(), plot_file: frontier_png(found)})
    shown = found.table()[["true", *(f"{name}_actual" for name in found.actual)]]
    rows = [
        [f"{cap:.6g}", *(number(100 * x, ".4f") for x in row)] for cap, *row in shown.itertuples()
    ]
    header = ["Risk cap", "True", *(LABELS.get(name, name) for name in found.actual.columns)]
    console.show(Table(f"True and actual returns at N = {found.window}, % a period", header, rows))
    for name, variance, mean in found.marks.itertuples():
        console.say(f"{LABELS[name]}: variance {variance:.6g}, return {mean:.4%}.")
    console.say(
        "The data's mean stands for the true μ, so this is no evidence of investment skill."
    )
    console.notify(f"Wrote {table_file} and {plot_file}.")
    return Answer({"frontiers": found.table(), "marks": found.marks, "window": found.window})


def simulation_settings(
    returns: str | None, trials: int | None, seed: int, flags: dict[str, Any]
) -> Settings:
    # These studies are many small solves, which a GPU would not speed up.
    fixed = {"trials": "simulated", "device": "cpu"}
    return Settings.of(
        {"returns": returns, "held_out_trials": trials, "seed": seed} | fixed | flags
    )
