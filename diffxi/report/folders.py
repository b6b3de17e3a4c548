"""Writing a backtest's folder or a sweep's, or an allocation's table."""

import os
from functools import partial
from pathlib import Path

import pandas as pd
import tomli_w

from diffxi.cores import forked_map
from diffxi.errors import InputError, require_among
from diffxi.evaluation.backtest import Backtest
from diffxi.evaluation.plan import Plan
from diffxi.evaluation.sweep import CHOSEN, Sweep
from diffxi.policy.allocation import Allocation
from diffxi.progress import silent
from diffxi.storage import files, records, sweeps, walks
from diffxi.storage.dated_tables import write_terms
from diffxi.storage.folder import RunFolder, RunIdentity
from diffxi.storage.names import REPORT
from diffxi.storage.outputs import Outputs

_HEADING = (
    "# The settings of a backtest that was saved from Python. Files are named without folders.\n"
)


def further_files(plan: Plan) -> list[str]:
    """What a backtest writes beyond the files of format 2."""
    has_impact = plan.policy.mandate.market_impact.in_force
    with_impact = ["impact.csv", "volume_traded.csv"] if has_impact else []
    return ["costs.csv", "estimates.csv", *with_impact, walks.RECORD]


def write_backtest(result: Backtest, folder: Path) -> None:
    from diffxi.report.pages import backtest_page

    tables: dict[str, pd.DataFrame] = {f"weights/{k}": x for k, x in result.weights.items()}
    tables |= {k: getattr(result, k) for k in ("xi", "estimates", "costs", "refits", "summary")}
    if result.mandate.market_impact.in_force:
        tables |= {"impact": result.impact_rates, "volume_traded": result.volume_traded()}
    record = records.encode(walks.walk_record(result), ".safetensors")
    files.write_atomically(folder / walks.RECORD, record)
    tables |= {"returns": result.returns}
    contents = forked_map(partial(files.table_bytes, suffix=".csv"), list(tables.values()))
    for name, content in zip(tables, contents, strict=True):
        files.write_atomically(folder / f"{name}.csv", content)
    files.write_atomically(folder / REPORT, backtest_page(result))


def write_sweep(result: Sweep, folder: Path) -> None:
    """All but the runs, which were stored as each ended. The backtest's record is `chosen`."""
    from diffxi.report.pages import sweep_page

    walks_by_name = {**{str(k): x for k, x in result.finished.items()}, CHOSEN: result.chosen}
    returns = pd.DataFrame({k: walk.returns["learned"] for k, walk in walks_by_name.items()})
    files.write_table(folder / "table.csv", result.table)
    files.write_table(folder / "returns.csv", returns)
    chosen = records.encode(walks.walk_record(result.chosen), ".safetensors")
    files.write_atomically(folder / walks.RECORD, chosen)
    record = records.encode(sweeps.sweep_record(result), ".json")
    files.write_atomically(folder / sweeps.RECORD, record)
    files.write_atomically(folder / REPORT, sweep_page(result))


def save_backtest(result: Backtest, path: str | os.PathLike[str], overwrite: bool) -> None:
    plan = result.plan
    run = RunIdentity(
        "backtest", plan.panel.digest(), {}, plan.strategies, tables=further_files(plan)
    )
    config = _HEADING + tomli_w.dumps(dict(result.settings))
    folder = RunFolder(Path(path).expanduser(), run, config, overwrite=overwrite)
    with folder.writing():
        write_backtest(result, folder.working)


def export_backtest(
    result: Backtest, path: str | os.PathLike[str], file_format: str, overwrite: bool
) -> None:
    require_among(file_format, ("parquet", "csv"), "format")
    write_terms(result, Path(path).expanduser(), f".{file_format}", overwrite, silent)


def save_allocation(result: Allocation, path: str | os.PathLike[str], overwrite: bool) -> None:
    name = "weights.csv" if result.holdings is None else "trades.csv"
    target = files.in_folder(Path(path).expanduser(), name)
    if target.suffix not in (".csv", ".parquet", ".html"):
        raise InputError("Give a folder, or a name that ends in .csv, .parquet or .html.")
    content = allocation_page(result) if target.suffix == ".html" else result.table
    Outputs("an allocation", overwrite, result.inputs).write({target: content})


def allocation_page(result: Allocation) -> str:
    from diffxi.report.committee import page  # which imports matplotlib

    return page(result)
