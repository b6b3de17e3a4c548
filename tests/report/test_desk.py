"""What a desk reads in the reports, against figures worked out from its files."""

import numpy as np
import pytest

from diffxi.api import config
from diffxi.api.fit import train
from diffxi.api.settings import Settings
from diffxi.evaluation import profiles
from diffxi.report import feature_plots, walk_plots
from diffxi.report.pages import backtest_page, run_page
from diffxi.report.walk_tables import backtest_tables
from tests import desk
from tests.support import monthly


@pytest.fixture(scope="module")
def walked():
    return desk.walked()


def learned_line(axes):
    (line,) = (line for line in axes.lines if line.get_label() == "Learned Ξ")
    return line.get_ydata()


def test_active_return_risk_and_turnover(walked):
    lead, risk, turnover = walk_plots.lead_risk_and_turnover(walked).axes
    benchmark = (desk.table("benchmark") * desk.table("returns")).sum(axis=1)
    active = walked.returns["learned"] - benchmark[walked.returns.index]
    np.testing.assert_allclose(learned_line(lead)[1:], 100 * active.cumsum(), atol=1e-6)
    assert learned_line(risk)[-1] == pytest.approx(100 * 12**0.5 * active[-12:].std())
    np.testing.assert_allclose(risk.patches[0].get_data().values, 3)
    np.testing.assert_allclose(learned_line(turnover), 100 * walked.turnover["learned"])
    assert turnover.lines[-1].get_ydata()[0] == 60
    assert "tilt" in [line.get_label() for line in lead.lines]


def test_sector_exposure(walked):
    active = walked.weights["learned"] - desk.table("benchmark").loc[walked.returns.index].fillna(0)
    sectors = desk.table("sectors")["sector"]
    figure = walk_plots.exposures(walked, profiles.sectors(walked), "%", 100)
    panels = {axes.get_title(): axes for axes in figure.axes}
    assert set(panels) == set(sectors)
    for name, axes in panels.items():
        expected = 100 * active[sectors.index[sectors == name]].sum(axis=1)
        np.testing.assert_allclose(axes.patches[0].get_data().values, expected, atol=1e-5)
        assert [line.get_ydata()[0] for line in axes.lines] == [-3, 3]


def test_features_stand_by_their_names(walked):
    effects = desk.trained().effects
    (axes,) = feature_plots.effects(effects).axes
    place = list(effects.index).index("standard_error")
    assert axes.get_yticklabels()[place].get_text() == "standard_error, on doubling"
    assert axes.collections[1].get_offsets()[place, 0] == effects.loc["standard_error", "factor"]
    steps = {each.get_label(): each for each in feature_plots.refits(walked).axes[0].patches}
    slopes = walked.refits["slope: standard_error"]
    np.testing.assert_array_equal(steps["standard_error"].get_data().values, slopes)


def test_a_benchmarked_table_has_active_figures(walked):
    figures, leads = backtest_tables(walked)
    row, summary = dict(zip(figures.header, figures.rows[0], strict=True)), walked.summary
    assert row["IR"] == f"{summary.loc['learned', 'information_ratio']:.2f}"
    assert row["TE %"] == f"{100 * summary.loc['learned', 'tracking_error']:.2f}"
    assert [row[0] for row in leads.rows] == [
        "Markowitz",
        "Tuned κI",
        "Benchmark",
        "Plain optimiser",
        "tilt",
    ]
    lead = summary.loc["learned", "return"] - summary.loc["tilt", "return"]
    assert leads.rows[-1][1].startswith(f"{100 * lead:+.2f} [")
    assert "<h2>Sector exposure" in backtest_page(walked)


def test_theorem_3_comes_after_what_a_desk_reads():
    given = {"returns": monthly(), "sectors": dict(zip("ABCD", "xxyy", strict=True)), **desk.SHORT}
    page = run_page(train(config.gather(Settings, given)))
    headings = ["Lead, risk and turnover", "Sector exposure", "What was learned", "Theorem 3"]
    places = [page.index(heading) for heading in headings]
    assert places == sorted(places)
