"""A table of views on a panel, as the forecasts of the period after its last."""

from dataclasses import replace

import numpy as np
import pandas as pd

from diffxi.api.settings import ProblemSettings
from diffxi.data import read_views
from diffxi.data.desk.views import ERROR, VIEW
from diffxi.data.matching import by_name
from diffxi.data.panel import Panel
from diffxi.errors import DataError, InputError, quoted
from diffxi.storage.learned import LearnedXi

STANDARD_ERROR = "standard error"
_BOLDEST_SHARPE = 1.2  # a year, of a typical view that is taken to be for one period


def _read(settings: ProblemSettings, assets: list[str], year: float | None) -> pd.DataFrame:
    """Per period, with a row for each of the assets."""
    formats = settings.formats(assets)
    if settings.estimates_kind:
        formats["read"] = {"views.kind": settings.estimates_kind} | formats["read"]
    table = read_views(settings.views, **formats).T
    return by_name(table, assets, "the views", settings.assets is not None).T / (year or 1)


def with_views(
    panel: Panel, settings: ProblemSettings, cash: str | None, year: float | None
) -> Panel:
    """`year` is its periods, if the views are yearly."""
    table = _read(settings, panel.assets, year)
    is_needed = panel.survived(-1) & (table.index != cash)
    if len(lacking := table.index[is_needed & table.isna().any(axis=1)]):
        raise DataError(
            f"The views lack an expected return or a standard error for {quoted(lacking)}. Give "
            "both, with a large error if you have no opinion, or choose the others with --assets."
        )
    if not settings.estimates_per:
        _require_stated_period(table[VIEW][is_needed], panel)
    earlier = np.full(panel.returns.shape, np.nan)
    views, errors = (np.vstack([earlier, table[name]]) for name in (VIEW, ERROR))
    return replace(panel, forecasts=views, features={STANDARD_ERROR: errors})


def _require_stated_period(views: pd.Series, panel: Panel) -> None:
    year, volatility = panel.periods_per_year or 12, panel.frame(panel.returns).std()
    if year > 1 and (views.abs() / volatility).median() * year**0.5 > _BOLDEST_SHARPE:
        raise DataError(
            f"Taken per period, the views expect about {year * views.abs().median():.0%} a year, "
            "so they look yearly. Say which with --estimates-per year or --estimates-per period."
        )


def require_same_views(learned: LearnedXi, settings: ProblemSettings, year: float | None) -> None:
    """ξ is fitted to the views themselves, so it holds for no others."""
    if learned.origin.estimates == "views" and learned.features is not None:
        given = _read(settings, list(learned.mandate.assets), year).loc[learned.assets]
        stored = np.c_[np.asarray(learned.next_estimate), learned.features[STANDARD_ERROR]]
        has_view = ~given.index.isin([learned.mandate.cash, *learned.passive])
        if np.allclose(given[has_view], stored[has_view], rtol=1e-9, atol=0):
            return
    raise InputError(
        "This Ξ was not learned from these views. Train on them with --views, which takes "
        "seconds, and allocate with the result."
    )
