"""One expected return, and its standard error, for each asset."""

import re
from typing import Any

import numpy as np
import pandas as pd

from diffxi.data.desk.columns import one_field
from diffxi.data.desk.values import by_asset, is_in_percent, on_last_date, tidied, where_percent
from diffxi.data.reader.cells import word
from diffxi.data.reader.pipeline import TableSource, open_layout
from diffxi.data.reader.request import ReadRequest, Subject, counted
from diffxi.data.reader.stages import ValueTable
from diffxi.data.reader.vocabulary import FORECASTS
from diffxi.errors import quoted

VIEW, ERROR = "expected_return", "standard_error"
_OF_VIEWS = Subject(
    "views",
    (*FORECASTS, "view", "standarderror", "stderr", "se"),
    ("fractions", "percent"),
    listed=True,
    snapshot=True,
    market_wide=True,
)
_ERRORS = r"err|uncertain|^se(pct)?$"
_VIEWS = r"expected|return|view|forecast|estimate|alpha|mean|^mu"


@np.errstate(all="ignore")
def read_views(source: TableSource, **options: Any) -> pd.DataFrame:
    """Each asset's `expected_return` and `standard_error`, as fractions.

    Args:
        source: A row for each asset. Values are fractions, unless they or their heading say %.
        **options: `date_order`, `decimal`, `known` and `read`, as in `read_costs`.
    """
    request = ReadRequest.of(source, _OF_VIEWS, **options)
    layout, _ = open_layout(source, request)

    def column(role: str, likely: list[str]) -> ValueTable:
        if (field := one_field(layout, role, likely, request)) is None:
            problem = (
                f"none of {quoted(layout.fields)} is headed {VIEW if role == 'view' else ERROR}"
            )
            raise request.undecided(problem, role, layout.fields)
        return on_last_date(tidied(layout.read(field), request), request)

    if len(layout.fields) < 2:
        raise request.refusal(
            f"it needs two columns of values, {VIEW} and {ERROR}. Add the one that it lacks."
        )
    errors = column("error", [x for x in layout.fields if re.search(_ERRORS, word(x))])
    rest = [field for field in layout.fields if field != errors.field]
    views = column("view", [x for x in rest if len(rest) == 1 or re.search(_VIEWS, word(x))])
    if (negative := errors.values < 0).any():
        raise request.refusal(
            f"{errors.first(negative)}, but a standard error cannot be negative. Correct it."
        )
    in_percent = [not request.kind and is_in_percent(x, request) for x in (views, errors)]
    if in_percent[0] != in_percent[1]:
        problem = "only one of its two columns says that it is in percent"
        raise request.undecided(problem, "kind", ["percent", "fractions"])
    kind = request.kind or ("percent" if in_percent[0] else None)
    if not kind and (top := np.nanmax(abs(views.values))) > 0.5:
        problem = f"an expected return is {top:g}, which looks like percent"
        raise request.undecided(problem, "kind", ["percent", "fractions"])
    if not kind and (typical := np.nanmedian(errors.values)) > 0.5:
        raise request.refusal(
            f"its standard errors are typically {typical:g}, which looks like percent, and its "
            "expected returns do not. Give both in one unit or, if they are, say so with "
            f"{request.offer('kind', 'fractions')}."
        )
    for table in (views, errors):
        table.values = table.values / np.where(where_percent(table, kind), 100, 1)
    request.report(f"views of {counted(len(views.assets), 'asset')}", f"in {kind or 'fractions'}")
    return pd.concat([by_asset(views, VIEW), by_asset(errors, ERROR)], axis=1)
