import base64
import re
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest

import diffxi
from diffxi.api.fit import train
from diffxi.api.settings import Settings
from diffxi.data.market import synthetic_market
from diffxi.report import backtest_plots, run_plots
from diffxi.report.pages import backtest_page, run_page
from diffxi.report.run_tables import run_tables
from diffxi.report.walk_tables import backtest_tables

NAMES = ["<script>", "=1+1", "$x$", "[red]", "NA", "_x", "日本株", "{{ 7*7 }}", 'a"&b']
SMALL = {"cross_check": "never", "steps": 4, "held_out_trials": 40, "batch_size": 16, "window": 12}

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


class Page(HTMLParser):
    """What a browser would make of a page."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.sources, self.texts = set(), [], []
        self.feed(html[html.index("<body") :])
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts += [" ".join(data.split())] if data.strip() else []

    @property
    def figures(self):
        return [ElementTree.fromstring(base64.b64decode(s.partition(",")[2])) for s in self.sources]

    @property
    def labels(self):
        texts = (figure.iterfind(".//{*}text") for figure in self.figures)
        return [[text.text.strip() for text in each if text.text] for each in texts]


def market(dates=None):
    returns = synthetic_market(len(NAMES), 90).set_axis(NAMES, axis=1)
    returns.attrs.clear()
    return returns if dates is None else returns.set_axis(dates)


def run_of(returns, **settings):
    return train(Settings.of({"returns": returns, **SMALL, **settings}))


@pytest.fixture(scope="module")
def simulated():
    groups = {"<b>bold</b>": {"assets": NAMES[:2], "max": 0.6}}
    run = run_of(market(), trials="simulated", steps=40, max_weight={"<script>": 0.5})
    return replace(run, settings=run.settings | {"groups": groups}, notes=["Left out '<i>'."])


@pytest.fixture(scope="module")
def walked():
    """A daily backtest whose cap is too tight for one turbulent stretch."""
    returns = market(pd.bdate_range("2020-01-01", periods=90))
    returns.iloc[50:55] *= 5
    options = {"history": 30, "refit_every": 20, "covariance": "ledoit-wolf"}
    return diffxi.backtest(returns, candidate="identity", max_variance=0.002, **options, **SMALL)


@pytest.fixture(scope="module", params=["run", "backtest"])
def subject(request, simulated, walked):
    """A way to render a page, its HTML, and the verdict, warnings and tables that it must show."""
    if request.param == "run":
        render = lambda: run_page(simulated)  # noqa: E731
        lead = [simulated.learned.verdict, *simulated.learned.caveats, *simulated.notes]
        return render, render(), lead, run_tables(simulated)
    render = lambda: backtest_page(walked)  # noqa: E731
    return render, render(), [walked.verdict, *walked.warnings], backtest_tables(walked)


def test_the_verdict_comes_first_and_every_table_follows(subject):
    _, html, lead, tables = subject
    page = Page(html)
    assert len(lead) > 1
    places = [page.texts.index(text) for text in lead]
    assert places == sorted(places)
    assert page.texts[2].startswith(lead[0][:30])  # after the title and its one line
    assert page.text.index(lead[-1]) < page.text.index(" ".join(tables[0].rows[0]))
    for table in tables:
        assert all(" ".join(row) in page.text for row in table.rows)
    assert "window 12" in page.text


def test_the_page_asks_for_nothing_and_runs_nothing(subject):
    html = subject[1]
    page = Page(html)
    assert not re.search(r"<script|<link|<iframe|@import|url\(|https?:", html)
    assert page.sources
    assert all(source.startswith("data:image/svg+xml;base64,") for source in page.sources)
    for element in (each for figure in page.figures for each in figure.iter()):
        links = [value for name, value in element.items() if name.endswith("href")]
        assert all(link.startswith(("#", "data:")) for link in links)
        assert not element.tag.endswith("script")


def test_names_stay_text_in_the_page_and_its_figures(subject):
    page = Page(subject[1])
    assert set(NAMES) <= set(page.texts)
    assert any(set(NAMES) <= set(labels) for labels in page.labels)
    assert not page.tags & {"script", "b", "i"}


def test_the_same_result_gives_the_same_bytes_under_any_style(subject, monkeypatch):
    render, html, *_ = subject
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "0")
    with mpl.rc_context({"axes.facecolor": "black", "text.usetex": True, "lines.linewidth": 9}):
        assert render() == html
        assert mpl.rcParams["axes.facecolor"] == "black"


def test_the_curve_and_its_levels_are_the_runs_figures(simulated):
    lines = {line.get_label(): line for line in run_plots.learning_curve(simulated).axes[1].lines}
    np.testing.assert_array_equal(lines["Learned Ξ"].get_ydata(), simulated.checkpoints["loss"])
    for label, name in [("Theorem 3", "theorem3"), ("Best κI", "tuned_identity")]:
        assert lines[label].get_ydata()[0] == simulated.standings.table.loc[name, "loss"]


def test_each_xi_stands_by_its_name_on_a_scale_of_its_own(simulated):
    huge = simulated.learned.xi * np.geomspace(1e10, 1e30, 9)
    run = replace(simulated, standings=replace(simulated.standings, theorem3_xi=huge))
    order = NAMES[::-1]
    learned, theorem3, _ = run_plots.by_asset(run, order).axes
    assert learned.get_yticklabels()[0].get_text() == order[0]
    for axes, xi in [(learned, run.learned.xi), (theorem3, huge)]:
        np.testing.assert_array_equal(axes.lines[0].get_xdata(), xi[order])
        low, high = axes.get_xlim()
        assert xi.min() / 100 < low < xi.min() <= xi.max() < high < 100 * xi.max()


def test_a_historical_run_labels_what_is_in_sample():
    page = Page(run_page(run_of(market(), candidate="free")))
    assert {"In-sample realised return, %", "In-sample plug-in loss"} <= set(page.labels[-2])
    assert "Plug-in optimum" in page.labels[-1]
    assert "True optimum" not in page.text
    assert "% a period" in page.texts[1]


def test_a_kept_identity_shows_its_kappa_curve_even_at_zero(tmp_path):
    market(pd.date_range("2001-01-31", periods=90, freq="ME")).to_csv(tmp_path / "returns.csv")
    run = run_of(tmp_path / "returns.csv", candidate="identity")
    page = Page(run_page(replace(run, learned=replace(run.learned, xi=0 * run.learned.xi))))
    assert "κI in-sample: utility (points a year)" in page.labels[1]
    assert "0 for every asset: Markowitz" in page.labels[2]
    assert "no learning curve" in page.text
    assert f"{100 * run.checkpoints['realised_return'].iloc[0]:.3f}" in page.texts
    assert "returns.csv" in page.text
    assert str(tmp_path) not in page.text


def test_a_run_with_no_gap_no_step_and_no_theorem_3_has_a_page():
    returns = synthetic_market(4, 60)
    run = run_of(returns - returns.mean(), trials="simulated", steps=0, max_weight=0.25)
    assert run.standings.theorem3_xi is None
    page = Page(run_page(run))
    assert "Theorem 3 gave no ξ" in page.text
    assert not any("Theorem 3" in label for labels in page.labels for label in labels)
    assert "nan" not in page.texts


def test_500_assets_name_the_largest_and_list_them_all():
    run = run_of(synthetic_market(500, 60), trials="simulated", steps=1, held_out_trials=4)
    page = Page(run_page(run))
    named = [[label for label in labels if "Synthetic" in label] for labels in page.labels]
    assert named[1:] == [list(run.standings.mean_weights["learned"].nlargest(20).index), []]
    assert set(run.learned.assets) <= set(page.texts)


def test_a_backtest_lists_its_refits_and_the_dates_where_the_cap_fell_back(walked):
    spans = backtest_plots.fallback_spans(walked)
    assert 0 < walked.fell_back.sum() < len(walked.fell_back)
    assert [row for span in spans for row in span] == list(np.flatnonzero(walked.fell_back))
    text, dates = Page(backtest_page(walked)).text, walked.returns.index.strftime("%F")
    for span in spans:
        assert f"{dates[span[0]]} {dates[span[-1]]} {len(span)}" in text
    for date, refit in walked.refits.iterrows():
        assert f"{date:%F} {refit['candidate']} {refit['kappa']:.3g}" in text


def test_a_backtests_figures_hold_its_results(walked):
    top, bottom = backtest_plots.wealth_and_drawdown(walked).axes
    np.testing.assert_array_equal(top.lines[0].get_ydata()[1:], walked.wealth["learned"])
    np.testing.assert_allclose(bottom.lines[0].get_ydata()[1:], -100 * walked.drawdown["learned"])
    assert mpl.dates.num2date(top.lines[0].get_xdata()[-1]).date() == walked.wealth.index[-1].date()
    image = backtest_plots.weights_over_time(walked, NAMES[::-1]).axes[0].images[0]
    np.testing.assert_allclose(image.get_array().T, 100 * walked.weights["learned"][NAMES[::-1]])


def test_an_undated_backtest_with_many_assets_shorts_and_ruin_has_a_page():
    returns = synthetic_market(40, 44)
    options = {"history": 36, "candidate": "identity", "min_weight": -0.05}
    result = diffxi.backtest(returns, **options, **SMALL)
    ruined = result.returns.assign(markowitz=-1.0)
    weights = result.weights | {"learned": result.weights["markowitz"]}
    page = Page(backtest_page(replace(result, returns=ruined, weights=weights)))
    assert len(page.figures) == 6
    assert {"Row", "Wealth from 1, net of costs"} <= set(page.labels[0])
    assert any(label.startswith("−") for label in page.labels[-1])
    assert "The cap was feasible on every date." in page.texts
