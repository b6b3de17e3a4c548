"""The backtest's map of weights is drawn to the scale of its data."""

import itertools

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import diffxi
from diffxi.report import backtest_plots, style
from tests.support import BRIEF, monthly


@pytest.mark.parametrize(("assets", "most"), [(45, 0.1), (6, 0.2)])
def test_the_scale_ends_at_the_largest_weight_and_its_labels_are_apart(assets, most):
    returns = monthly([f"Stock {number}" for number in range(assets)])
    result = diffxi.backtest(returns, history=110, max_weight=most, **BRIEF)
    with style.styled():
        figure = backtest_plots.weights_over_time(result, list(returns.columns[:20]))
        FigureCanvasAgg(figure).draw()
    scale = figure.axes[-1]
    largest = 100 * result.weights["learned"].iloc[:, :20].max(axis=None)
    assert scale.get_ylim()[1] == pytest.approx(largest)
    boxes = [label.get_window_extent() for label in scale.get_yticklabels()]
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
