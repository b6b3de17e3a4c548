"""Refusing inputs that do not agree on the period which the orders are for."""

import shlex
from collections.abc import Collection

import numpy as np
import pandas as pd

from diffxi.api import config
from diffxi.api.inputs import Inputs
from diffxi.api.settings import AllocationSettings
from diffxi.data.dating import BEFORE, FORECASTS, MADE, Reach, noun
from diffxi.data.matching import Timeline, shown
from diffxi.data.panel import Panel
from diffxi.data.reader.request import offer
from diffxi.data.spans import DAY, spacing, spans
from diffxi.data.warnings import refuse_unless, warn
from diffxi.errors import DataError, InputError, quoted
from diffxi.policy.policy import CALENDAR
from diffxi.storage import files
from diffxi.storage.learned import LearnedXi

_FEEDS = (*FORECASTS, "benchmark", "risk-model", "features")  # that end when the returns do
_ROWS_OF_A_YEAR = 260  # of daily returns, which show a market's holidays
_STANDING = ("bounds", "sectors")  # that need no new row until something changes


def moment_of(as_of: str | None) -> pd.Timestamp | None:
    """The moment that --as-of names. A month stands for its first day."""
    try:
        moment = None if as_of is None else pd.Timestamp(as_of).tz_localize(None)
    except ValueError:
        moment = None
    if as_of is not None and not (isinstance(moment, pd.Timestamp) and as_of[:4].isdecimal()):
        raise InputError(f"--as-of is {as_of!r}. Write it as YYYY-MM-DD.")
    return moment


def periods_ahead(learned: LearnedXi, panel: Panel) -> np.ndarray:
    """How far each row is past training's last, in calendar periods or days. NaN if undated."""
    if not (panel.dated and learned.origin.last_date):
        return np.full(len(panel), np.nan)
    unit = {"year": "Y", "quarter": "Q", "month": "M"}.get(str(learned.origin.period), "D")
    last = pd.Timestamp(learned.origin.last_date).tz_localize(None).to_period(unit)
    return Timeline(panel.dates).dates.to_period(unit).astype("int64").to_numpy() - last.ordinal


def require_one_period(
    learned: LearnedXi, settings: AllocationSettings, inputs: Inputs, ahead: float
) -> None:
    """The next period comes so far `ahead` of the stored one."""
    timeline, is_stated = inputs.timeline, bool(settings.as_of or settings.end)
    if timeline.dated and not timeline.stands_for:
        _require_current_returns(settings, inputs, is_stated)
    for file, reach in inputs.alignment.reaches.items():
        _require_reach(file, reach, timeline, settings, is_stated)
    forecasts = inputs.panel.forecasts
    if forecasts is not None and np.isnan(forecasts[-1]).all():
        raise DataError(f"There is no forecast for {timeline.next_period}. Add that row.")
    if timeline.stands_for and ahead != 0 and settings.as_of and not settings.has_forecasts:
        raise DataError(
            f"This Ξ holds the estimates of {learned.origin.next_period}, and --as-of asks for "
            f"{timeline.upcoming}. Give the returns up to then, and any forecasts."
        )
    if ahead < 0:
        fault = (
            f"The orders are for {timeline.upcoming}, which is past: training saw dates up to "
            f"{learned.origin.last_date}. Give the latest files."
        )
        refuse_unless(settings.confirm, "stale", fault, is_explained=is_stated)
    elif ahead > 0 and timeline.stands_for:
        warn(
            "No returns were given, so the assets, and all that comes from their returns, are as "
            f"stored for {learned.origin.next_period}."
        )


def _require_current_returns(settings: AllocationSettings, inputs: Inputs, is_stated: bool) -> None:
    timeline, as_of = inputs.timeline, moment_of(settings.as_of)
    periods, last = spans(timeline.dates, timeline.resuming), shown(timeline.labels[-1])
    if as_of is not None and as_of >= periods.ends[-1]:
        raise DataError(
            f"The returns end on {last}, so they give orders for {timeline.upcoming}, and --as-of "
            f"is {shown(as_of)}. Add the missing returns."
        )
    has_blank_end = inputs.last_row and pd.Timestamp(inputs.last_row) >= periods.begins[-1]
    if has_blank_end and not (is_stated or settings.has_forecasts):
        raise DataError(
            f"The returns are blank after {last}, in rows that run to {inputs.last_row}. Fill "
            f"those in, or ask for the period after {last} with --as-of {timeline.upcoming}."
        )
    gap, early = spacing(timeline.dates), periods.ends[periods.places[:-1]] - DAY - timeline.dates
    if gap > DAY and early[-1] > max(early[:-1].max(), gap / 7):
        fault = (
            f"The returns end on {last}, {early[-1].days} days before their period does, so the "
            "last row looks unfinished. Give the whole period's."
        )
        refuse_unless(settings.confirm, "stale", fault)
    if gap == DAY and (closures := timeline.closures())[-1]:
        fault = (
            f"The returns end on {last}, and the orders are for {timeline.upcoming}. Working days "
            f"lie between ({closures[-1]}): unless the market was closed, returns are missing."
        )
        year = closures[-1 - _ROWS_OF_A_YEAR : -1]
        is_like_a_holiday = closures[-1] <= max(year.max(), 2 * (len(year) < _ROWS_OF_A_YEAR))
        refuse_unless(settings.confirm, "stale", fault, is_explained=is_like_a_holiday)


def _require_reach(
    file: str, reach: Reach, timeline: Timeline, settings: AllocationSettings, is_stated: bool
) -> None:
    what, upcoming = f"The {noun(file)}", timeline.upcoming
    runs_on = reach.has_later_rows if file in FORECASTS else reach.outlasts
    if runs_on and file in _FEEDS and not is_stated:
        older = "estimates" if timeline.stands_for else "returns"
        end = "" if timeline.stands_for else f", since they end on {shown(timeline.labels[-1])}"
        dating = f" If that row is meant for {upcoming}, use {offer(file, 'dated', BEFORE)}."
        raise DataError(
            f"{what} run to {shown(reach.last)}, but the {older} give orders for {upcoming}{end}. "
            f"Bring those up to date, or ask for that period with --as-of {upcoming}."
            + dating
            * (not reach.outlasts and settings.choices.get(f"{file}.dated") != MADE)
        )
    if file == "bounds" and reach.has_later_rows and not reach.outlasts:
        fault = (
            f"The bounds of {shown(reach.last)} were set after {upcoming} began, so they count "
            f"from the period after it. To trade by them now, use {offer(file, 'dated', BEFORE)}."
        )
        refuse_unless(settings.confirm, "stale", fault, is_explained=is_stated)
    # A row that is one period late is taken as it was, or drifted, as it is in a backtest.
    allowed = int(not settings.as_of and not timeline.stands_for and file != "features")
    if file not in (*FORECASTS, *_STANDING) and reach.periods_late > allowed:
        fault = (
            f"{what} end on {shown(reach.last)}, and the orders are for {upcoming}. Add its row."
        )
        refuse_unless(settings.confirm, "stale", fault)


def warn_off_schedule(inputs: Inputs) -> None:
    """The orders are right for a rebalance, which a backtest would not make in this period."""
    every, timeline, renewed = inputs.mandate.rebalance_every, inputs.timeline, inputs.panel.renewed
    if isinstance(every, int) or not timeline.dated or timeline.stands_for:
        return
    if every == "forecasts":
        is_due = renewed is None or renewed[-1]
    else:
        periods = spans(timeline.dates, timeline.resuming)
        closes = periods.ends[periods.places[-2:]] - pd.Timedelta(1)
        last, following = closes.to_period(CALENDAR[every])
        is_due = last != following
    if not is_due:
        warn(
            f"{timeline.upcoming} is between the rebalances of --rebalance-every {every}, so a "
            "backtest would not trade then. These are the orders if you do."
        )


def require_recent(
    what: str, date: str | None, timeline: Timeline, confirmed: Collection[str]
) -> None:
    """Refuse a snapshot that is from before the last return's period, or after the next."""
    if date is None or not timeline.dated:
        return
    periods = spans(timeline.dates, timeline.resuming)
    if not periods.begins[periods.places[-2]].normalize() <= pd.Timestamp(date) < periods.ends[-1]:
        fault = (
            f"The {what} are those of {date}, and the orders are for {timeline.upcoming}. Bring "
            "the older of the files up to date."
        )
        refuse_unless(confirmed, "stale", fault)


def require_unchanged_files(learned: LearnedXi, settings: AllocationSettings) -> None:
    """Refuse to pass over a file that the run's config names, if it has changed since."""
    if learned.folder is None or not (path := learned.folder / config.CONFIG_NAME).is_file():
        return
    digests, exported, changed = learned.origin.file_digests, path.with_name("xi.json"), []
    try:
        sources = config.named_files(config.read(path))
    except InputError:  # the export is whole without its config
        return
    for name, source in sources.items():
        if name in settings.model_fields_set or name == "risk_free" or not source.exists():
            continue
        if name in digests:
            differs = files.digest(source) != digests[name]
        else:  # format 2 stored no digests. Copying a whole desk takes a moment.
            newest = max(each.stat().st_mtime for each in [source, *source.glob("*")])
            differs = exported.exists() and newest > exported.stat().st_mtime + 60
        changed += [source.name] if differs else []
    if changed:
        fault = (
            f"{quoted(changed)} have changed since training, and were not read. For trades from "
            f"the files as they are now, add --config {shlex.quote(str(path))} to the command."
        )
        refuse_unless(settings.confirm, "stale", fault)
