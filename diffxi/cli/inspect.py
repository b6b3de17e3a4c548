"""The command that shows what was read."""

import logging
from typing import TYPE_CHECKING, Annotated, Any

import typer

from diffxi.api.sections import Reading
from diffxi.cli import console
from diffxi.cli.answers import Answer, span
from diffxi.cli.options import RETURNS_HELP, flags_of

if TYPE_CHECKING:
    import pandas as pd


@flags_of(Reading)
def inspect(file: Annotated[str, typer.Argument(help=RETURNS_HELP)], **flags: Any) -> Answer:
    """Show how a file is read, and the risk caps that make sense for it."""
    reading = Reading.of(flags)

    from diffxi.data import parse_returns
    from diffxi.report.tables import Table, number

    # The table is headed by the summary that reading would log.
    logging.getLogger("diffxi").setLevel(logging.WARNING)
    returns = parse_returns(file, **reading.model_dump()).values
    per_year = returns.attrs["periods_per_year"]
    figures = (returns.mean() * (per_year or 1)).to_frame("mean")
    figures = figures.assign(
        volatility=returns.std() * (per_year or 1) ** 0.5, missing=returns.isna().sum()
    )
    rows = [
        [k, number(100 * mean), number(100 * vol), str(gaps)]
        for k, mean, vol, gaps in figures.itertuples()
    ]
    title = f"{returns.attrs['summary']}. Figures are a {'year' if per_year else 'period'}"
    console.show(Table(title, ["Asset", "Mean %", "Volatility %", "Missing"], rows))
    read = {name: returns.attrs[name] for name in ("summary", "frequency", "periods_per_year")}
    caps = _show_caps(returns, per_year)
    return Answer(read | {"assets": figures, "caps": caps}, span(returns.index))


def _show_caps(returns: "pd.DataFrame", per_year: float | None) -> dict[str, float]:
    from diffxi.data.covariance import covariance
    from diffxi.data.gaps import without_gaps
    from diffxi.data.panel import Panel
    from diffxi.errors import DataError
    from diffxi.policy.problems import CAP_RATIO
    from diffxi.report.tables import Table, number
    from diffxi.solvers.prepared_layer import PreparedLayer

    try:
        panel, left_out = without_gaps(Panel.of(returns))
        sigma = covariance(panel.returns)
    except DataError as error:
        console.say(f"No risk cap can be given. {error}")
        return {}
    if left_out:
        console.notify(f"Note: these caps are for a table without gaps. {left_out}")
    caps = {
        "Least feasible (minimum variance)": float(PreparedLayer(sigma).risk.least_variance),
        f"Default ({CAP_RATIO} × equal weight)": CAP_RATIO * sigma.mean(),
        "Never binds above (riskiest asset)": sigma.diagonal().max(),
    }
    rows = [
        [name, f"{cap:.6g}", *([number((cap * per_year) ** 0.5, ".4f")] if per_year else [])]
        for name, cap in caps.items()
    ]
    header = ["", "--max-variance", *(["--max-volatility"] if per_year else [])]
    console.show(Table("Risk caps, long only", header, rows))
    return dict(zip(("least", "default", "riskiest"), caps.values(), strict=True))
