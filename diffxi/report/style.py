"""How every figure looks, and how it becomes a file."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart, and greys for the baselines.
COLOURS = {
    "learned": "#0072B2",
    "tuned_identity": "#E69F00",
    "markowitz": "#D55E00",
    "theorem3": "#009E73",
    "equal_weight": "#555555",
    "min_variance": "#999999",
    "true_optimum": "#000000",
    "paper_rule": "#CC79A7",
    "inverse_variance": "#56B4E9",
    "chi_square": "#8C6D31",
    "plain": "#009E73",
    "fixed": "#6A3D9A",
    "benchmark": "#555555",
    "cash": "#555555",
}
# For the user's own rivals, and for features.
CYCLE = ("#CC79A7", "#6A3D9A", "#009E73", "#8C6D31", "#56B4E9", "#999999", "#D55E00", "#000000")

_TICKS = {"labelsize": 9.5, "major.pad": 5, "major.size": 0}
_STYLE: Any = {
    "axes.edgecolor": "#BBBBBB",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "figure.constrained_layout.use": True,
    "font.sans-serif": ["DejaVu Sans"],
    "font.size": 10,
    "grid.color": "#E6E6E6",
    "legend.frameon": False,
    "path.simplify_threshold": 0.3,  # of a point: decades of daily data stay small
    "svg.fonttype": "none",  # the browser sets the text, so it has glyphs for every script
    "svg.hashsalt": "diffxi",  # in place of random ids
    "text.usetex": False,
    **{f"{axis}tick.{key}": value for axis in "xy" for key, value in _TICKS.items()},
}


@contextmanager
def styled() -> Iterator[None]:
    """Build and render figures inside this. The user's matplotlib settings are set aside."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def literal(name: object, most: int = 28) -> str:
    """A user's text as a label: never mathematics, never hidden from a legend, never too long."""
    text = "".join(c if c.isprintable() else " " for c in str(name))
    text = text if len(text) <= most else text[: most - 1] + "…"
    return (" " * text.startswith("_") + text).replace("$", r"\$")


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=150)
    return buffer.getvalue()


def _lay_out_once(figure: Figure) -> None:
    """Spare matplotlib a trial drawing, and the search for a place for each empty label."""
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        if not axis.get_label_text():
            axis.set_label_coords(0, 0)
    if engine := figure.get_layout_engine():
        FigureCanvasSVG(figure).figure.set_dpi(72)  # in which SVG measures its text
        engine.execute(figure)
        figure.set_layout_engine("none")


def svg(figure: Figure) -> bytes:
    """The same bytes for the same figure, set in the page's font."""
    buffer = io.BytesIO()
    _lay_out_once(figure)
    figure.savefig(buffer, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    return buffer.getvalue().replace(b"'DejaVu Sans', sans-serif", b"system-ui, sans-serif")
