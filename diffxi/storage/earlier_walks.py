"""A backtest's folder of format 1 or 2, which holds its results and none of its data."""

import contextlib
import html
import re
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from diffxi.data.estimators import Estimators
from diffxi.data.panel import Panel
from diffxi.data.spans import DAY, spacing
from diffxi.errors import InputError, StorageError
from diffxi.evaluation.backtest import Backtest
from diffxi.evaluation.plan import FIXED, PLAIN, RESERVED, Plan
from diffxi.mandate.mandate import Mandate
from diffxi.policy.policy import Policy
from diffxi.problem.costs import Paid
from diffxi.storage import files, records
from diffxi.training.objectives import Objective
from diffxi.training.recipe import Recipe

LACKS_DATA = (
    "An earlier release wrote this backtest, and stored neither its data nor each date's trades, "
    "μ̂ and Σ. For those, run it again from the config.toml in its folder."
)


class EarlierBacktest(Backtest):
    """What was not stored is NaN, and what would need the data is refused."""

    def terms(self, date: Any) -> dict[str, Any]:
        raise InputError(LACKS_DATA)

    def save(self, folder: Any, *, overwrite: bool = False) -> None:
        raise InputError(f"{LACKS_DATA} Or copy that folder.")

    def _holdings(self, strategy: str) -> pd.DataFrame:
        raise InputError(LACKS_DATA)


def earlier_walk(folder: Path) -> Backtest:
    returns, xi, refits = (_table(folder / f"{name}.csv") for name in ("returns", "xi", "refits"))
    if returns is None:
        raise StorageError(f"The backtest in {folder} has not finished. Finish it with --resume.")
    dates, names, stored = returns.index, list(returns.columns), _stretches(folder, len(returns))
    weights = {
        k: x for k in names if (x := _table(folder / f"weights/{Path(k).name}.csv")) is not None
    }
    labelled = next(iter(weights.values()), xi)
    if labelled is None or not (stored or len(weights) == len(names)):
        raise StorageError(f"{folder} lacks some of its weights. Run it again, with --resume.")
    assets = list(labelled.columns)

    def joined(name: str, columns: list[str]) -> pd.DataFrame:
        """A table that only the checkpoints hold."""
        values = np.concatenate([each[name] for each in stored]) if stored else np.nan
        return pd.DataFrame(values, dates, columns)

    for place, name in enumerate(names):
        if name not in weights:
            held = np.concatenate([each["weights"][:, place] for each in stored])
            weights[name] = pd.DataFrame(held, dates, assets)
    if refits is None:
        starts = np.cumsum([0, *(len(each["caps"]) for each in stored)])[:-1]
        refits = pd.DataFrame([each["refit"] for each in stored], dates[starts])
    with records.reading(config := folder / "config.toml"):
        settings = {
            k.replace("-", "_"): v for k, v in tomllib.loads(config.read_text("utf-8")).items()
        }
    unknown, blank = returns * np.nan, pd.DataFrame(np.nan, dates, assets)
    page = report.read_text("utf-8") if (report := folder / "report.html").exists() else ""
    summary = _table(folder / "summary.csv", dated=False)
    result = EarlierBacktest(
        plan=_plan(returns, assets, settings),
        returns=returns,
        turnover=unknown,
        costs=unknown,
        cost_parts=dict.fromkeys(Paid._fields, unknown),
        weights={name: weights[name] for name in names},
        xi=blank if xi is None else xi,
        estimates=blank,
        risk_scale=pd.Series(1.0, dates, name="risk_scale"),
        cost_aversion=pd.Series(np.nan, dates, name="cost_aversion"),
        listed=joined("listed", assets) > 0,
        caps=joined("caps", ["cap"])["cap"].ffill(),
        variances=joined("variances", names),
        relaxed=joined("relaxed", names) > 0,
        uninvested=joined("uninvested", ["share"])["share"],
        refits=refits,
        warnings=_paragraphs(page, "warning"),
        notes=[LACKS_DATA],
        settings=settings,
    )
    if summary is not None:
        vars(result)["summary"] = summary
    for verdict in _paragraphs(page, "verdict"):
        vars(result).update(verdict=verdict, headline=verdict.partition(":")[0].rstrip(".") + ".")
    return result


def _table(path: Path, dated: bool = True) -> pd.DataFrame | None:
    if not path.exists():
        return None
    with records.reading(path):
        table = pd.read_csv(path, index_col=0, keep_default_na=False, na_values="")
        table = table.rename(columns=files.from_cell)
        if not dated:
            return table.rename(index=files.from_cell)
        is_undated = table.index.name == "row"
        return table.set_axis(
            table.index.astype(int) if is_undated else pd.to_datetime(table.index)
        )


def _stretches(folder: Path, dates: int) -> list[records.Record]:
    """A folder's checkpoints, if they cover every date."""
    with contextlib.suppress(StorageError):
        stored = [records.read(path) for path in sorted(folder.glob("checkpoints/step_*"))]
        if sum(len(each["caps"]) for each in stored) == dates:
            return stored
    return []


def _paragraphs(page: str, kind: str) -> list[str]:
    found = re.findall(rf'<p class="{kind}">(.*?)</p>', page, re.DOTALL)
    return [" ".join(html.unescape(text).split()) for text in found]


def _plan(returns: pd.DataFrame, assets: list[str], settings: dict[str, Any]) -> Plan:
    """Enough of one to label the tables. Its panel has one date of history, and no return."""
    dates, year = returns.index, settings.get("periods_per_year")
    if isinstance(dates, pd.DatetimeIndex):
        gap = spacing(dates)
        year = year or (None if gap < DAY else 252 if gap == DAY else round(365.25 * DAY / gap))
        dates = dates.insert(0, dates[0] - gap)
    else:
        dates = pd.RangeIndex(dates[0] - 2, dates[-1])
    panel = Panel(dates, assets, np.full((len(dates), len(assets)), np.nan), year)
    benchmark = "dated" if "benchmark" in returns else None
    mandate = Mandate.of(assets, benchmark=benchmark, budget=float("cash" not in returns))
    policy = Policy(mandate, Estimators(settings.get("window", 1)))
    objective = Objective(settings.get("objective", "mean"), settings.get("tail_share", 0.1))
    own = [str(name) for name in returns if name not in RESERVED or name == PLAIN]
    return Plan(
        panel,
        policy,
        Recipe(objective, settings.get("candidate", "auto"), seed=settings.get("seed", 0)),
        1,
        settings.get("history"),
        settings.get("refit_every", len(dates)),
        left_out=(PLAIN,),
        fixed=policy if FIXED in returns else None,
        own_rivals=dict.fromkeys(own, np.zeros(0)),
    )
