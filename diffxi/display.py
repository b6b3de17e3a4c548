"""How a result shows itself: as text, in a notebook, and as a figure.

Reports are built on results, so this is the one place that reaches down to them, when it is asked.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def report(module: str) -> Any:
    return import_module(f"diffxi.report.{module}")


class Displayed:
    """A result that prints as a short table, in a terminal or a notebook."""

    def plot(self) -> "Figure":
        """Its main figure. A notebook shows it, and its `savefig` writes it to a file."""
        return report("views").figure(self)

    def __repr__(self) -> str:
        return report("views").text(self)

    def _repr_html_(self) -> str:
        return report("views").html(self)
