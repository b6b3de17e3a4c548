"""A factor risk model from its three tables, each fixed or by date."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import permutations
from pathlib import Path

import numpy as np
import pandas as pd

from diffxi import size_limits
from diffxi.data.desk.values import tidied
from diffxi.data.reader.cells import word
from diffxi.data.reader.choices import Choices
from diffxi.data.reader.convert import refuse_cells
from diffxi.data.reader.fields import choose_field
from diffxi.data.reader.long import LongLayout, unstacked
from diffxi.data.reader.pipeline import TableSource, open_layout
from diffxi.data.reader.request import ReadRequest, Subject, counted, shown
from diffxi.data.reader.stages import ValueTable
from diffxi.errors import quoted
from diffxi.labels import bare

_PARTS = ("loadings", "factor_covariance", "specific_variance")
_OF_FACTORS = Subject(
    "risk-model", (), ["variances", "volatilities"], listed=True, market_wide=True
)
_OF_VARIANCES = replace(
    _OF_FACTORS, fields=["specificvariance", "variance", "idiosyncraticvariance"]
)
_ROUNDING = 1e-3  # what writing a covariance to a few digits can do to a correlation


@dataclass(frozen=True)
class RiskModelTables:
    """Σ = loadings · factor_covariance · loadingsᵀ + diag(specific_variance), on each of T dates.

    The units are as written. On a date when the model does not cover an asset, its loadings and
    its specific variance are NaN.

    Attributes:
        dates: Oldest first, or None if the model is fixed. T is then 1.
        assets: The n assets' names.
        factors: The k factors' names.
        loadings: (T, n, k).
        factor_covariance: (T, k, k), symmetric and positive semidefinite.
        specific_variance: (T, n).
    """

    dates: pd.DatetimeIndex | None
    assets: list[str]
    factors: list[str]
    loadings: np.ndarray
    factor_covariance: np.ndarray
    specific_variance: np.ndarray


@dataclass
class _Part:
    """One of the three tables, as dates × rows × columns."""

    request: ReadRequest
    labels: ValueTable  # its first column, for the dates and the rows' names
    columns: list[str]
    values: np.ndarray

    def on(self, date: int) -> str:
        return "" if self.labels.dates is None else f" on {self.labels.when(date)}"


@np.errstate(all="ignore")
def read_risk_model(
    source: "str | os.PathLike[str] | Mapping[str, TableSource]",
    *,
    date_order: str | None = None,
    decimal: str | None = None,
    known: Iterable[str] | None = None,
    read: Choices | None = None,
) -> RiskModelTables:
    """A factor risk model, fixed or by date.

    Args:
        source: A folder with three files, or a dict with three tables, so named: `loadings` (date,
            asset and a column for each factor), `factor_covariance` (date, factor and a column
            for each factor) and `specific_variance` (dates × assets, wide or long). Any of them
            may lack dates, and then holds on every date.
        date_order: day-first or month-first.
        decimal: point or comma.
        known: The names of the assets that have returns, as evidence of what each column is.
        read: What `--read` settles, as `{"risk-model.asset": "ISIN"}`.
    """
    request = ReadRequest.of(source, _OF_FACTORS, date_order, decimal, known, read)
    loadings, covariance, specific = (
        _read_part(part, table, request) for part, table in _find_parts(source, request).items()
    )
    dates = _common_dates([loadings, covariance, specific], request)
    count = 1 if dates is None else len(dates)
    assets, factors = loadings.labels.assets, loadings.columns
    request.require_within(count * len(assets) * len(factors), size_limits.MAX_CELLS, "loadings")
    absent = np.isnan(loadings.values)
    if (partial := absent.any(axis=2) & ~absent.all(axis=2)).any():
        raise loadings.request.refusal(
            f"{loadings.labels.first(partial, 'has some loadings')}, but none on "
            f"{shown(factors[absent[partial][0].argmax()])}. Write 0 where it has no exposure."
        )
    exposures = _on_each_date(loadings.values, count)
    by_asset = pd.DataFrame(specific.values[..., 0], columns=specific.labels.assets)
    variances = _on_each_date(by_asset.reindex(columns=assets).to_numpy(copy=True), count)
    unloaded, unpriced = np.isnan(exposures[..., 0]), np.isnan(variances)
    if (unloaded | unpriced).all():
        raise request.refusal(
            "no asset has both loadings and a specific variance. Match the names."
        )
    if (lacking := unpriced & ~unloaded).any():
        names = loadings.labels.names(lacking.any(axis=0))
        request.warn(f"{names} are not covered where they have loadings but no specific variance.")
    exposures[unpriced], variances[unloaded] = np.nan, np.nan
    matrices = _on_each_date(_covariances(covariance, factors), count)
    request.report(
        f"{counted(len(factors), 'factor')} and {counted(len(assets), 'asset')}",
        "fixed" if dates is None else f"{dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}",
    )
    return RiskModelTables(dates, assets, factors, exposures, matrices, variances)


def _find_parts(source: object, request: ReadRequest) -> dict[str, TableSource]:
    held: list[tuple[str, TableSource]]
    if isinstance(source, Mapping):
        held = [(str(name), table) for name, table in source.items()]
    else:
        try:
            folder = Path(os.path.expanduser(source))  # type: ignore[call-overload]  # noqa: PTH111
            paths = sorted(path for path in folder.iterdir() if not path.name.startswith("~"))
        except (OSError, TypeError, ValueError):
            raise request.refusal(
                f"this is no folder that can be read. Name the one that holds {quoted(_PARTS)}."
            ) from None
        held = [(path.name, path) for path in paths]
    parts = {}
    for part in _PARTS:
        found = [each for each in held if word(each[0].partition(".")[0]) == word(part)]
        role, names = part.replace("_", "-"), [name for name, _ in found or held]
        if chosen := request.chosen(role, [name for name, _ in held]):
            found = [each for each in held if each[0] == chosen]
        if len(found) != 1:
            problem = f"it has {'more than one' if found else 'no'} {part!r}"
            raise request.undecided(f"{problem}. A risk model has {quoted(_PARTS)}", role, names)
        parts[part] = found[0][1]
    return parts


def _read_part(part: str, source: TableSource, whole: ReadRequest) -> _Part:
    name = os.fsdecode(source) if isinstance(source, str | os.PathLike) else f"the {part}"
    subject = _OF_VARIANCES if part == "specific_variance" else _OF_FACTORS
    request = replace(whole, source=name, subject=subject)  # the warnings are shared
    if part == "factor_covariance":  # its rows are no assets
        request = replace(request, known=frozenset(), choices={})
    layout, _ = open_layout(source, request)
    if subject is _OF_VARIANCES:
        table = tidied(layout.read(choose_field(layout.fields, None, request)), request)
        if not request.kind and re.search("vol|risk|std|sigma", word(table.field)):
            problem = f"{shown(table.field)} seems to hold volatilities, and not their squares"
            raise request.undecided(problem, "kind", ["volatilities", "variances"])
        refuse_cells(table, table.values < 0, ", but a variance is never negative", request)
        variances = _as_written(table, request) ** (2 if request.kind == "volatilities" else 1)
        return _Part(request, table, [table.field], variances[..., None])
    if isinstance(layout, LongLayout):  # with a row for each, exposures of 0 are left out
        layout = unstacked(layout, request, absent=0 if part == "loadings" else np.nan)
    fields = layout.fields
    if not isinstance(layout, LongLayout) or len(set(fields)) < len(fields):
        owner = "asset" if part == "loadings" else "factor"
        raise request.refusal(
            f"its columns do not name each factor once. Head them 'date', '{owner}', and then "
            "with the factors' names."
        )
    labels = layout.read(fields[0])
    request.require_size(labels.values.size, len(fields))
    values = np.empty((len(fields), *labels.values.shape))
    for j, field in enumerate(fields):
        values[j] = _as_written(layout.read(field), request)
    del layout  # its text is larger than the copy made next
    return _Part(request, labels, fields, np.ascontiguousarray(np.moveaxis(values, 0, 2)))


def _as_written(table: ValueTable, request: ReadRequest) -> np.ndarray:
    refuse_cells(table, np.isinf(table.values), "", request)
    return table.values if table.marked is None else table.values / np.where(table.marked, 100, 1)


def _common_dates(parts: list[_Part], request: ReadRequest) -> pd.DatetimeIndex | None:
    dated = [(each.request.source, each.labels.dates) for each in parts]
    known = [(source, dates) for source, dates in dated if dates is not None]
    for (one, these), (other, those) in permutations(known, 2):
        if len(extra := these.difference(those)):
            raise request.refusal(
                f"{one} has {extra[0]:%Y-%m-%d}, and {other} has not. Give them the same dates."
            )
    return known[0][1] if known else None


def _on_each_date(values: np.ndarray, count: int) -> np.ndarray:
    return values if len(values) == count else np.repeat(values, count, axis=0)


def _covariances(part: _Part, factors: list[str]) -> np.ndarray:
    """The factors' covariance matrices, in the loadings' order, and with rounding mended."""
    request, sides = part.request, (part.labels.assets, part.columns)
    places = [
        {bare(name): i for i, name in enumerate(side)} | {name: i for i, name in enumerate(side)}
        for side in sides
    ]
    if lacking := [name for name in factors if not all(bare(name) in side for side in places)]:
        raise request.refusal(
            f"it needs a row and a column for {quoted(lacking)}, which the loadings have. Its "
            f"columns are {quoted(part.columns)}. Name the factors alike in both."
        )
    if unused := [name for name in part.columns if bare(name) not in map(bare, factors)]:
        request.warn(f"left out the factors {quoted(unused)}, on which there are no loadings.")
    rows, columns = ([side.get(name, side[bare(name)]) for name in factors] for side in places)
    matrices = part.values[:, rows][:, :, columns]
    matrices = np.where(np.isnan(matrices), matrices.transpose(0, 2, 1), matrices)  # a triangle
    deviations = np.sqrt(np.abs(np.einsum("tkk->tk", matrices)))
    deviations[deviations == 0] = 1
    scales = deviations[:, :, None] * deviations[:, None, :]
    correlations = matrices / scales
    for faulty, problem in (
        (np.isnan(matrices), "has no number"),
        (np.abs(correlations - correlations.transpose(0, 2, 1)) > _ROUNDING, "is not symmetric"),
    ):
        if faulty.any():
            date, row, column = np.argwhere(faulty)[0]
            raise request.refusal(
                f"it {problem} at {quoted([factors[row], factors[column]])}{part.on(date)}. "
                "Give the whole covariance matrix."
            )
    eigenvalues, vectors = np.linalg.eigh(correlations)
    lowest = eigenvalues[:, 0]
    if lowest.min() < -_ROUNDING * len(factors) ** 0.5:
        raise request.refusal(
            f"it is no covariance matrix{part.on(int(lowest.argmin()))}, since some mix of the "
            "factors would have a negative variance. Export it again, with more digits."
        )
    # Factors that depend on each other, as industries and a market do, round to just below zero.
    mended = (vectors * eigenvalues.clip(0)[:, None, :]) @ vectors.transpose(0, 2, 1) * scales
    matrices = np.where((lowest < 0)[:, None, None], mended, matrices)
    return (matrices + matrices.transpose(0, 2, 1)) / 2
