"""Reading all that the settings name into one panel, matched by asset and by period."""

import logging
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from diffxi.api import desk, forecasting, given_views
from diffxi.api.sections import Forecasting, Reading
from diffxi.api.settings import ProblemSettings
from diffxi.api.stand_in import stand_in
from diffxi.data import (
    Forecasts,
    Parsed,
    datasets,
    doubts,
    parse_returns,
    read_features,
    read_forecasts,
    read_signals,
)
from diffxi.data.dating import BEFORE, MADE, Alignment
from diffxi.data.market import synthetic_market
from diffxi.data.matching import Timeline, by_name, is_unnamed
from diffxi.data.panel import Panel, digest_of
from diffxi.data.reader.request import offer
from diffxi.data.warnings import refuse_unless, warn
from diffxi.errors import DataError
from diffxi.mandate.files import MandateFiles
from diffxi.mandate.mandate import Mandate
from diffxi.storage.learned import LearnedXi
from diffxi.storage.origin import Origin

logger = logging.getLogger(__name__)

_YEARLY = re.compile(r"(?i)annual|yearly|(per|a) year|(?<![a-z])p\.?a(?![a-z])")

MADE_UP = "These returns are the built-in synthetic market: made up, seeded, monthly, sector-like."
# The settings that `read_market` heeds.
MARKET_SETTINGS = frozenset(
    {
        *Reading.model_fields,
        *Forecasting.model_fields,
        *("returns", "sigma", "risk_model", "benchmark", "risk_free", "confirm"),
    }
)


@dataclass(frozen=True)
class Market:
    """All that is read but the files of the mandate's terms."""

    panel: Panel
    alignment: Alignment  # which puts other tables on the rows of the returns
    frequency: str  # how the rows are spaced: monthly, intraday, undated and so on
    units: dict[str, str]  # of each input, as given or as inferred
    notes: list[str]  # what was read
    core: dict[str, Any]  # the fields of the mandate that the data settle
    formats: dict[str, Any]  # the options of every further reader
    cadence: forecasting.Cadence  # of the forecasts
    last_row: str | None  # the last date in the file of returns, even if its row is blank

    @property
    def timeline(self) -> Timeline:
        return self.alignment.timeline

    @property
    def doubts(self) -> list[str]:
        """Warnings of inputs that look wrong."""
        return self.alignment.doubts

    @property
    def why_no_year(self) -> str:
        return f"are {self.frequency}" if self.panel.dated else "have no dates"


@dataclass(frozen=True)
class Inputs(Market):
    mandate: Mandate
    files: MandateFiles  # with what the mandate's terms read

    def digest(self) -> str:
        """A SHA-256 of all the data that was read."""
        tables = [table.add_prefix(setting) for setting, table in self.files.tables]
        return (
            digest_of(pd.Series(0.0, [self.panel.digest()]), *tables)
            if tables
            else self.panel.digest()
        )


def read_inputs(
    settings: ProblemSettings, learned: LearnedXi | None = None, as_of: pd.Timestamp | None = None
) -> Inputs:
    """Read every input: for training, or to allocate with the Ξ that was `learned`.

    With `as_of`, the returns stop before the period that holds that moment.
    """
    return with_mandate(read_market(settings, learned, as_of), settings, learned)


def read_market(
    settings: ProblemSettings, learned: LearnedXi | None = None, as_of: pd.Timestamp | None = None
) -> Market:
    trained_on, choices = learned.mandate.assets if learned else (), settings.choices
    is_made = (
        choices.get("estimates.dated" if settings.signals is None else "signals.dated") == MADE
    )
    if learned and settings.returns is None:
        forecasts = _read_forecasts(settings, trained_on, learned)
        returns, timeline = stand_in(learned, forecasts, settings, as_of)
        panel = Panel.of(returns.values, returns.periods_per_year)
    else:
        returns = _read_returns(settings, learned)
        forecasts = _read_forecasts(settings, [*returns.values, *trained_on], learned)
        panel = _without_holidays(Panel.of(returns.values, returns.periods_per_year))
        timeline = replace(Timeline.of(returns.values), labels=panel.dates)
        if as_of is not None:
            timeline = timeline.before(as_of)
            panel = replace(panel.past(len(timeline.labels)), positions=None)
    if forecasts and not is_made:
        timeline = timeline.resumed_by(forecasting.timeline_of(forecasts))
    panel, units = replace(panel, next_period=timeline.next_period), {"returns": returns.kind}
    alignment = Alignment(panel.frame(panel.returns), timeline, choices, learned is not None)
    formats = settings.formats(panel.assets)
    benchmark, cash = desk.Benchmark(), learned.mandate.cash if learned else None
    if isinstance(settings.risk_free, str) and settings.risk_free in panel.assets:
        cash = settings.risk_free
    if settings.benchmark is not None:
        panel, benchmark = desk.with_benchmark(
            panel, alignment, settings.benchmark, formats, learned
        )
        units["benchmark"] = benchmark.unit
    cadence = forecasting.Cadence.of(forecasts, panel, timeline, settings, learned)
    if forecasts:
        quiet = settings.assets is not None
        panel = forecasting.with_forecasts(panel, alignment, forecasts, cadence, quiet)
        units["estimates"] = forecasts.kind
        if not learned:  # an allocation's are checked against training's
            forecasting.note_coverage(panel, cash, benchmark.kind is not None)
            _require_unit(panel, forecasts, settings)
    if settings.views is not None and learned:
        given_views.require_same_views(learned, settings, cadence.year)
    elif settings.views is not None:
        panel = given_views.with_views(panel, settings, cash, cadence.year)
    if settings.features is not None:
        features = read_features(settings.features, **formats)
        if is_made and isinstance(features.index, pd.MultiIndex):
            _require_dated_features(alignment)
        panel = forecasting.with_features(panel, alignment, features)
    if settings.sigma is not None:
        panel = desk.with_sigma(panel, settings.sigma, settings.decimal, cash)
    if settings.risk_model is not None:
        panel = desk.with_risk_model(panel, alignment, settings.risk_model, formats, cash)
    if not timeline.stands_for:
        refuse_unless(settings.confirm, "units", doubts.misfit_of_risk_model(panel))
    if settings.risk_free is not None and not learned:  # no portfolio depends on the rate
        panel = desk.with_risk_free(
            panel, alignment, settings.risk_free, settings.frequency, formats
        )
    core: dict[str, Any] = {"cash": cash, "horizon": cadence.horizon}
    if benchmark.kind:
        core |= {"benchmark": benchmark.kind, "benchmark_weights": dict(benchmark.weights)}
    notes, frequency = _provenance(settings.returns, returns.summary), returns.frequency
    last_row = returns.values.attrs.get("last_date")
    return Market(panel, alignment, frequency, units, notes, core, formats, cadence, last_row)


def with_mandate(
    market: Market, settings: ProblemSettings, learned: LearnedXi | None = None
) -> Inputs:
    """The market, which is left as it was, with the mandate that the settings give on it."""
    panel, core, found = market.panel, dict(market.core), market.alignment
    alignment = replace(found, reaches=dict(found.reaches), doubts=list(found.doubts))
    trained_on = learned.mandate.assets if learned else ()
    if learned:  # whose year also counts for yearly settings
        year = learned.origin.periods_per_year or panel.periods_per_year
        stored, given = learned.mandate, settings.model_fields_set
    else:
        year, given = panel.periods_per_year, set(type(settings).model_fields)
        stored = Mandate(assets=tuple(panel.assets), custom=settings.constraints)
        core["rebalance_every"] = "forecasts" if market.cadence.days else 1
    values = {name: value for name, value in settings if name in given and value is not None}
    files = MandateFiles(
        replace(panel, periods_per_year=year), alignment, values, market.formats, trained_on
    )
    own: dict[str, Any] = vars(market) | {"alignment": alignment}
    return Inputs(**own, mandate=stored.updated(files, **core), files=files)


def _require_unit(panel: Panel, forecasts: Forecasts, settings: ProblemSettings) -> None:
    kind, is_spanned = forecasts.kind, settings.horizon or settings.estimates_per
    if kind != "scores" and not is_spanned and _YEARLY.search(forecasts.heading):
        raise DataError(
            f"The forecasts are headed {forecasts.heading!r}, so they look yearly. Say which with "
            "--estimates-per year or --estimates-per period."
        )
    is_stated = (
        settings.horizon
        or settings.estimates_per == "period"
        or "fractions"
        in (
            settings.estimates_kind,
            settings.choices.get("estimates.kind"),
        )
    )
    if kind in ("fractions", "percent") and not is_stated:
        refuse_unless(settings.confirm, "units", doubts.misfit_of_forecasts(panel))


def _require_dated_features(alignment: Alignment) -> None:
    if not alignment.dating("features"):
        raise DataError(
            "The forecasts are dated when made, and the features may be too. Say which with "
            f"{offer('features', 'dated', MADE, BEFORE)}."
        )


def _read_returns(settings: ProblemSettings, learned: LearnedXi | None) -> Parsed[pd.DataFrame]:
    options = settings.model_dump(include=set(Reading.model_fields), exclude_none=True)
    if settings.returns is None:
        logger.info("%s", MADE_UP)
        made_up = Parsed(synthetic_market(), "fractions", 12.0, "undated", MADE_UP)
        return parse_returns(made_up.values, **options) if options else made_up
    returns = parse_returns(settings.returns, **options)
    if learned and is_unnamed(returns.values):
        return replace(returns, values=_named_as_in_training(returns.values, learned))
    return returns


def _read_forecasts(
    settings: ProblemSettings, known: Iterable[str], learned: LearnedXi | None
) -> Forecasts | None:
    if settings.signals is not None:
        return forecasting.Signals.of(read_signals(settings.signals, **settings.formats(known)))
    if settings.estimates is None:
        return None
    origin = learned.origin if learned else Origin()
    horizon = settings.horizon or (learned.mandate.horizon if learned else 1)
    if settings.estimates_per == "year":
        horizon = origin.periods_per_year or 1
    trained = origin.input_units.get("estimates"), horizon * (origin.estimate_size or 0)
    kind, formats = settings.estimates_kind, settings.formats(known)
    return read_forecasts(settings.estimates, kind=kind, trained=trained, **formats)


def _named_as_in_training(returns: pd.DataFrame, learned: LearnedXi) -> pd.DataFrame:
    everyone = learned.mandate.assets
    if returns.columns.isin(everyone).any():  # training's had no names either
        return returns
    for assets in (everyone, learned.assets):
        if len(assets) == returns.shape[1]:
            return by_name(returns, assets, "the returns")
    raise DataError(
        f"The returns have {returns.shape[1]} columns without names, and training had "
        f"{len(everyone)} assets. Name the columns."
    )


def _provenance(source: object, summary: str) -> list[str]:
    """Notes on the returns that credit a data set and name no folder, as pages get forwarded."""
    if not isinstance(source, str):
        return [MADE_UP if source is None else summary]
    data_set = datasets.find(source)
    credit = [f"Data from {data_set.credit}."] if data_set else []
    return [summary.replace(source, Path(source).name), *credit]


def _without_holidays(panel: Panel) -> Panel:
    traded = ~np.isnan(panel.returns).all(1)
    if traded.all():
        return panel
    first = panel.when(int(traded.argmin()))
    warn(f"{(~traded).sum()} dates have no return at all and are passed over, from {first}.")
    return replace(panel.on_dates(traded), positions=None)
