"""Matching assets by name, wherever names exist."""

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from diffxi.errors import InputError, quoted


def asset_names(values: object) -> list[str] | None:
    """The names along the last axis of a pandas object or a dict, or None if it has none."""
    if isinstance(values, pd.DataFrame):
        return [str(name) for name in values.columns]
    if isinstance(values, pd.Series | dict):
        return [str(name) for name in values.keys()]  # noqa: SIM118 (a Series iterates values)
    return None


def positions(names: Iterable[object], assets: Sequence[str], what: str) -> list[int]:
    """Where each of `assets` stands among `names`, which must be the same set."""
    given = pd.Index([str(name) for name in names])
    if given.has_duplicates:
        repeated = given[given.duplicated()].unique()
        raise InputError(f"{what} names {quoted(repeated)} more than once. Keep one of each.")
    known = set(assets)
    missing = [name for name in assets if name not in given]
    unknown = [name for name in given if name not in known]
    if missing or unknown:
        faults = [f"it lacks {quoted(missing)}"] if missing else []
        faults += [f"it has the unknown {quoted(unknown)}"] if unknown else []
        raise InputError(
            f"The assets of {what} do not match: {' and '.join(faults)}. "
            "Assets are matched by name, so rename or add these, or leave them out (--assets)."
        )
    return given.get_indexer(pd.Index(assets)).tolist()


def in_order(values: Any, assets: Sequence[str], what: str, *, square: bool = False) -> Any:
    """`values` with its assets in the order of `assets`. Unlabelled values pass unchanged."""
    if isinstance(values, dict):
        values = pd.Series(values)
    if isinstance(values, pd.Series):
        return values.iloc[positions(values.index, assets, what)]
    if isinstance(values, pd.DataFrame):
        values = values.iloc[:, positions(values.columns, assets, what)]
        if square:
            values = values.iloc[positions(values.index, assets, f"the rows of {what}")]
    return values


def as_given(names: Iterable[str], source: object) -> pd.Index:
    """Names as the user's own DataFrame has them, so that results line up with it: 7, not "7"."""
    own = {str(name): name for name in source.columns} if isinstance(source, pd.DataFrame) else {}
    return pd.Index([own.get(name, name) for name in names])


def bare(name: str) -> str:
    """A name without its case, spaces and punctuation, by which a misspelt one is known."""
    return "".join(filter(str.isalnum, name)).casefold()
