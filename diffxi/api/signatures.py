"""Showing the settings in the signatures and the help of `fit`, `backtest` and `allocate`."""

import inspect
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

from pydantic import BaseModel

from diffxi.setting import described

Function = TypeVar("Function", bound=Callable[..., Any])


def showing(
    keywords: Any, settings: type[BaseModel], defaults: bool = True
) -> Callable[[Function], Function]:
    """Spell out a function's `**settings` in its signature, and explain each in its docstring."""

    def decorate(function: Function) -> Function:
        signature, explained = inspect.signature(function), []
        parameters = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        for name, kind in keywords.__annotations__.items():
            only = inspect.Parameter.KEYWORD_ONLY
            parameters.append(inspect.Parameter(name, only, default=None, annotation=kind))
            if field := settings.model_fields.get(name):
                line = f"    {name}: {described(field, defaults)}"
                explained += textwrap.wrap(line, 96, subsequent_indent=" " * 8)
        function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        function.__doc__ = "\n".join(
            [inspect.getdoc(function) or "", "", "Keyword Args:", *explained]
        )
        return function

    return decorate
