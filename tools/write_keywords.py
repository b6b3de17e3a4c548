"""Write diffxi/api/keywords.py from the settings. Run this after you change one."""

import subprocess
import sys
import types
import typing
from pathlib import Path
from typing import Annotated, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from diffxi.api.settings import AllocationSettings, BacktestSettings, Settings
from diffxi.setting import Accepts

TARGET = Path(__file__).parent.parent / "diffxi/api/keywords.py"
# The functions name these themselves.
NAMED = {"returns", "estimates"}
NAMED_BY_ALLOCATE = {*NAMED, "holdings", "refresh_sigma", "max_variance", "estimates_kind"}

HEADING = '''\
"""The keywords of `fit`, `backtest` and `allocate`, for editors and type checkers.

tools/write_keywords.py writes this file from the settings.
"""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date
from typing import Any, Literal, Protocol, TypeAlias, TypedDict

import numpy as np
import pandas as pd
from torch import Tensor, nn
from torch.optim import Optimizer

from diffxi.problem import Constraints
from diffxi.storage.learned import LearnedXi

File: TypeAlias = str | os.PathLike[str]
Data: TypeAlias = File | pd.DataFrame | pd.Series | np.ndarray
Table: TypeAlias = Data | Mapping[Any, Any]
WeightBound: TypeAlias = float | Sequence[float] | Mapping[Any, float] | pd.Series | str


class CovarianceEstimator(Protocol):
    """Such as scikit-learn's. After `fit` on returns (dates, assets), `covariance_` must be Σ."""

    def fit(self, X: np.ndarray, /) -> Any: ...
'''


def alternatives(annotation) -> list[str]:
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return alternatives(parts[0])
    if origin in (typing.Union, types.UnionType):
        return [each for part in parts for each in alternatives(part)]
    if origin is Literal:
        return [f"Literal[{', '.join(map(repr, parts))}]"]
    return [] if annotation is types.NoneType else [annotation.__name__]


def keyword_type(field: FieldInfo) -> str:
    if (accepts := Accepts.of(field)) is None:
        return " | ".join(alternatives(field.annotation))
    return accepts.python.format(words=" | ".join(alternatives(field.annotation)))


def typed_dict(name: str, base: str, of: str, keywords: dict[str, str]) -> str:
    lines = [f"class {name}({base}, total=False):", f'"""The keywords of {of}."""\n']
    return "\n\n" + "\n    ".join(lines + [f"{key}: {kind}" for key, kind in keywords.items()])


def text() -> str:
    def types_of(settings, left_out) -> dict[str, str]:
        fields = settings.model_fields.items()
        return {name: keyword_type(field) for name, field in fields if name not in left_out}

    fit, allocate = types_of(Settings, NAMED), types_of(AllocationSettings, NAMED_BY_ALLOCATE)
    shared = {name: kind for name, kind in fit.items() if name in allocate}
    own = {name: kind for name, kind in fit.items() if name not in shared}
    classes = [
        ("ProblemKeywords", "TypedDict", "the data and the mandate, which all three take", shared),
        ("FitKeywords", "ProblemKeywords", "`fit`", {"config": "File"} | own),
        (
            "BacktestKeywords",
            "FitKeywords",
            "`backtest`",
            types_of(BacktestSettings, {*NAMED, *fit}),
        ),
        (
            "AllocateKeywords",
            "ProblemKeywords",
            "`allocate`, beside the ones that it names itself",
            {name: kind for name, kind in allocate.items() if name not in shared},
        ),
    ]
    source = HEADING + "\n".join(typed_dict(*each) for each in classes)
    formatter = [sys.executable, "-m", "ruff", "format", "--stdin-filename", TARGET]
    return subprocess.check_output(formatter, input=source, encoding="utf-8")


if __name__ == "__main__":
    TARGET.write_text(text(), "utf-8")
