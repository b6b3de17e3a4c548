"""A backtest that is loaded, exported, compared and shown."""

import html
import inspect
import runpy

import numpy as np
import pandas as pd
import pytest

import diffxi
from diffxi import DiffxiError
from diffxi.api.settings import AllocationSettings, BacktestSettings, Settings
from tests import desk
from tests.support import AWKWARD_NAMES, BRIEF, ROOT, monthly

SAMPLES = ROOT / "tests/learned/samples"
RETURNS = monthly(AWKWARD_NAMES, 60)
WALK = {"window": 12, "history": 48, "steps": 2, "cross_check": "never"}


def on_a_dated_mandate():
    betas = monthly(AWKWARD_NAMES, 60, seed=2).stack().rename("beta").to_frame()
    sectors = pd.DataFrame(
        [list("xxxxyyyy"), list("xyxyxyxy")], RETURNS.index[[0, 54]], AWKWARD_NAMES
    )
    limits = {
        "exposures": betas,
        "max_exposure": 0.001,
        "sectors": sectors,
        "max_sector_active": 0.1,
    }
    costs = {
        "fund_size": 1e8,
        "volumes": 1e8 * (2 + monthly(AWKWARD_NAMES, 60, seed=3)),
        "borrow_bps": 80,
    }
    book = {"budget": "free", "min_weight": -0.5, "risk_aversion": 6, "rebalance_every": 2}
    return diffxi.backtest(RETURNS, cost_aversion=1, **limits, **costs, **book, **WALK)


@pytest.fixture(scope="module", params=["desk", "dated mandate", "undated"])
def walk(request):
    if request.param == "undated":
        return diffxi.backtest(pd.DataFrame(RETURNS.to_numpy()), max_turnover=0.1, **WALK)
    return desk.walked() if request.param == "desk" else on_a_dated_mandate()


def test_a_saved_backtest_loads_whole_and_gives_each_date_s_problem(walk, tmp_path):
    walk.save(tmp_path / "walk")
    loaded = diffxi.load(tmp_path / "walk")
    for name in ("returns", "summary", "refits", "costs", "variances"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(walk, name), check_freq=False)
    assert (loaded.verdict, loaded.warnings) == (walk.verdict, walk.warnings)
    assert walk.weights["learned"].abs().to_numpy().sum() > 0.1
    for result in (walk, loaded):
        for date in walk.returns.index[walk.rebalanced]:
            weights = diffxi.robust_weights(**result.terms(date))
            np.testing.assert_allclose(weights, walk.weights["learned"].loc[date], atol=1e-8)
    with pytest.raises(DiffxiError, match="already holds a run"):
        walk.save(tmp_path / "walk")
    with pytest.raises(DiffxiError, match="not one date"):
        walk.terms("1990-01")


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_an_export_has_each_date_s_terms(ending, cli, tmp_path):
    walk = desk.walked()
    walk.save(tmp_path / "walk")
    assert cli("export", "walk", "--out", "terms", "--format", ending).code == 0
    assert cli("export", "walk", "--out", "terms", "--format", ending).code == 2
    assert cli("export", "walk", "--out", "walk", "--overwrite").code == 2

    def read(name, keys=1):
        path = tmp_path / f"terms/{name}.{ending}"
        if ending == "parquet":
            return pd.read_parquet(path)
        return pd.read_csv(path, index_col=list(range(keys)), parse_dates=["date"])

    date = walk.returns.index[5]
    terms, loadings = walk.terms(date), read("loadings", 2).loc[date]
    own = (
        desk.table("risk_model/loadings")
        .loc[date]
        .drop(walk.listed.columns[~walk.listed.loc[date]], errors="ignore")
    )
    pd.testing.assert_frame_equal(loadings.loc[own.index], own)
    sigma = loadings @ read("factor_covariance", 2).loc[date] @ loadings.T + np.diag(
        read("specific_variance").loc[date]
    )
    np.testing.assert_allclose(sigma, terms["sigma"].dense(), atol=1e-15)
    for name in ("xi", "mu_hat", "benchmark", "max_variance"):
        np.testing.assert_allclose(read(name).loc[date], terms[name], rtol=1e-12)


@pytest.mark.parametrize("folder", ["backtest", "finished_backtest"])
def test_a_backtest_of_format_2_loads_with_all_that_it_stored(folder):
    loaded, finished = diffxi.load(SAMPLES / "v2" / folder), SAMPLES / "v2/finished_backtest"

    def stored(name):
        return pd.read_csv(finished / f"{name}.csv", index_col=0)

    np.testing.assert_allclose(loaded.returns, stored("returns"), rtol=1e-12)
    np.testing.assert_allclose(loaded.weights["tilt"], stored("weights/tilt"), atol=1e-15)
    np.testing.assert_allclose(loaded.xi, stored("xi"), rtol=1e-10)
    np.testing.assert_allclose(loaded.caps, 0.03**2 / 12)
    ratios = loaded.summary["information_ratio"].dropna()  # a strategy that takes no bet has none
    assert {"learned", "markowitz", "tilt"} <= set(ratios.index)
    np.testing.assert_allclose(ratios, stored("summary")["information_ratio"][ratios.index])
    np.testing.assert_allclose(loaded.refits["kappa"], stored("refits")["kappa"])
    if folder == "finished_backtest":
        assert html.escape(loaded.verdict[:30]) in (finished / "report.html").read_text("utf-8")
    assert "tilt" in repr(loaded)
    assert loaded.plot().axes
    with pytest.raises(DiffxiError, match="run it again"):
        loaded.terms(loaded.returns.index[0])


def test_a_finished_backtest_of_format_1_loads_with_all_that_it_stored():
    folder = SAMPLES / "v1/finished_backtest"
    loaded = diffxi.load(folder)
    tables = {"returns": loaded.returns, "summary": loaded.summary, "refits": loaded.refits}
    tables |= {f"weights/{name}": weights for name, weights in loaded.weights.items()}
    assert len(tables) == len(list(folder.rglob("*.csv")))
    for name, table in tables.items():
        stored = pd.read_csv(folder / f"{name}.csv", index_col=0).select_dtypes("number")
        np.testing.assert_array_equal(table.select_dtypes("number"), stored)
    assert "=B" in loaded.weights["learned"]
    assert "Markowitz" in repr(loaded)
    assert loaded.plot().axes


def test_runs_are_compared_on_the_dates_that_they_share(cli, tmp_path):
    first, second = (diffxi.backtest(RETURNS, history=k, window=k // 3, **BRIEF) for k in (24, 30))
    second.save(tmp_path / "b")
    table = diffxi.compare({"a": first, "b": tmp_path / "b"})
    lead = 12 * (second.returns["learned"] - first.returns["learned"]).dropna().mean()
    assert table.loc["b", "return_lead"] == pytest.approx(lead)
    assert table.loc["b", "return_lead_low"] < lead < table.loc["b", "return_lead_high"]
    assert table.loc["b", "sharpe"] == pytest.approx(second.summary.loc["learned", "sharpe"])
    assert "flatters" in table.attrs["warnings"][0]
    first.save(tmp_path / "a")
    shown = cli("compare", "a", "other=b")
    assert f"{100 * lead:+.2f} [" in shown.out.partition("other")[2]
    assert "Only the 30 shared dates" in shown.err


def test_results_show_themselves_briefly_and_names_stay_text(tmp_path):
    learned = diffxi.fit(RETURNS, **WALK)
    allocation = diffxi.allocate(learned, holdings={"<script>": 1.0})
    for result in (learned, allocation, desk.walked(), desk.trained()):
        assert 4 < len(str(result).splitlines()) < 20
        assert "<table>" in result._repr_html_()
        assert "<script>" not in result._repr_html_()
        assert result.plot()._repr_png_().startswith(b"\x89PNG")
    assert "&lt;script&gt;" in allocation._repr_html_()
    learned.save(tmp_path / "xi")
    assert diffxi.load(tmp_path / "xi").xi.equals(learned.xi)
    allocation.save(tmp_path / "today")
    written = pd.read_csv(tmp_path / "today/trades.csv")
    np.testing.assert_allclose(written["trade"], allocation.trades, atol=1e-15)


def test_a_year_s_return_is_its_months_compounded():
    walk = desk.walked()
    expected = np.prod(1 + walk.returns.loc["2024", "learned"]) - 1
    assert walk.by_year.loc[2024, "learned"] == pytest.approx(expected)


def test_rivals_that_are_left_out_change_no_other():
    whole, few = (
        diffxi.backtest(RETURNS, leave_out=k, **WALK) for k in (None, "rules,tuned_identity,plain")
    )
    assert list(few.returns) == ["learned", "markowitz", "equal_weight", "min_variance"]
    np.testing.assert_allclose(few.returns, whole.returns[list(few.returns)], atol=1e-12)
    with pytest.raises(DiffxiError, match="Choose from"):
        diffxi.backtest(RETURNS, leave_out="learned", **WALK)


@pytest.mark.parametrize(
    ("name", "settings"),
    [("fit", Settings), ("backtest", BacktestSettings), ("allocate", AllocationSettings)],
)
def test_a_signature_shows_every_setting_with_its_type(name, settings):
    parameters = inspect.signature(getattr(diffxi, name)).parameters
    assert parameters.keys() - {"config", "learned"} == settings.model_fields.keys()
    assert all(each.annotation is not each.empty for each in parameters.values())
    assert "max_gross: The most that long plus short" in getattr(diffxi, name).__doc__


def test_the_keywords_that_editors_see_are_those_of_the_settings():
    pytest.importorskip("ruff")
    tool = runpy.run_path(str(ROOT / "tools/write_keywords.py"))
    assert tool["TARGET"].read_text("utf-8") == tool["text"](), "run tools/write_keywords.py"


def test_a_rival_of_your_own_called_plain_is_not_taken_for_the_built_in_one():
    walk = diffxi.backtest(RETURNS, rival={"plain": {"NA": 1.0}}, history=30, **BRIEF)
    assert "'plain'" in walk.verdict
    assert "lain optimiser" not in walk.verdict + repr(walk)


def test_dates_are_taken_in_any_form_and_unknown_names_are_refused():
    walk = desk.walked()
    date = walk.returns.index[5]
    for form in (date.date(), date.to_period("M"), date.to_datetime64()):
        assert walk.terms(form)["xi"].equals(walk.terms(date)["xi"])
    with pytest.raises(DiffxiError, match=r"no strategy 'Learned'.*'learned'"):
        walk.trades("Learned")
    with pytest.raises(DiffxiError, match=r"no measure 'Sharpe'.*'sharpe'"):
        walk.lead("Sharpe", "learned", "plain")


def test_runs_with_other_benchmarks_are_compared_with_a_warning():
    equal, tilted = (
        diffxi.backtest(monthly(periods=60), benchmark=each, history=48, window=12, **BRIEF)
        for each in ("equal", {"A": 0.7, "B": 0.1, "C": 0.1, "D": 0.1})
    )
    for other, warns in ((equal, False), (tilted, True)):
        warnings = diffxi.compare([equal, other]).attrs["warnings"]
        assert ("benchmarks differ" in " ".join(warnings)) == warns


def test_dates_with_fewer_factors_than_others_still_export_a_square_covariance(tmp_path):
    random = np.random.default_rng(0)
    returns = monthly([f"N{k}" for k in range(110)], 44)
    returns[36:] += random.normal(0, 0.04, (8, 4)) @ random.normal(size=(4, 110))
    walk = diffxi.backtest(returns, history=36, window=6, leave_out="rules", **BRIEF)
    walk.export(tmp_path / "terms")
    tables = {x.stem: pd.read_parquet(x) for x in (tmp_path / "terms").glob("*.parquet")}
    sigmas = {date: walk.terms(date)["sigma"] for date in walk.returns.index}
    assert len({each.loadings.shape[1] for each in sigmas.values()}) > 1
    for date, sigma in sigmas.items():
        loadings, covariance = (tables[k].loc[date] for k in ("loadings", "factor_covariance"))
        root = loadings @ np.linalg.cholesky(covariance)
        found = root @ root.T + np.diag(tables["specific_variance"].loc[date])
        np.testing.assert_allclose(found, sigma.dense(), atol=1e-14)
