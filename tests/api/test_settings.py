import contextlib

import numpy as np
import pandas as pd
import pytest
import tomli_w
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import diffxi
from diffxi import DiffxiError
from diffxi.api import config
from diffxi.api.job import prepare
from diffxi.api.settings import BacktestSettings, Settings


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"windw": 3}, "Did you mean 'window'"),
        ({"window": 0}, "'window' cannot be 0.*--window"),
        ({"window": True}, "whole number"),
        ({"max_variance": "nan"}, "finite"),
        ({"max_volatility": 15}, "give 0.15"),
        ({"min_weight": -10}, "0.3 is 30%"),
        ({"groups": {"g": {"assets": ["A"], "max": 25}}}, "0.3 is 30%"),
        ({"config": {}}, "path of a TOML"),
        ({"max_weight": 30}, "0.3 is 30%"),
        ({"max_variance": 1, "max_volatility": 0.1}, "not both"),
        ({"objective": "sharpe"}, "needs --trials historical"),
        ({"returns": "f", "fixed_trials": 9}, "needs --trials simulated"),
        ({"benchmark": "equal"}, "needs --trials historical"),
        ({"returns": "f", "max_tracking_error": 0.03}, "needs --benchmark"),
        ({"returns": "f", "benchmark": "equal", "max_tracking_error": 3}, "give 0.03"),
        ({"returns": "f", "benchmark": "equal", "max_volatility": 0.1}, "--max-tracking-error"),
        ({"returns": "f", "max_sector_active": 0.03}, "needs --sectors"),
        ({"cost_aversion": "high"}, "a number, or learn"),
        ({"rebalance_every": "weekly"}, "monthly or quarterly"),
        ({"cost_bps": -1}, "from 0 to 5000"),
        ({"mean_half_life": 3}, "needs --mean exponential"),
        ({"groups": {"g": {"assets": ["A"]}}}, "a min or a max"),
        ({"batch_size": 10**9}, "10000000"),
        ({"batch_size": 10**7}, "past diffxi's limit"),
        ({"resume": True}, "needs --out"),
        ({"max_variance": 1e-5}, "least variance attainable is 0.00"),
    ],
)
def test_a_bad_setting_is_explained(given, cause):
    with pytest.raises(DiffxiError, match=cause):
        diffxi.fit(**given)


@pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has CUDA")
def test_a_missing_device_is_explained():
    with pytest.raises(DiffxiError, match="finds no such device"):
        diffxi.fit(device="cuda")


@pytest.mark.parametrize(
    ("bound", "expected"),
    [
        ("0.3", 0.3),
        ("0.3,A=B=0.1", {"*": 0.3, "A=B": 0.1}),
        (pd.Series({7: 0.5}), {"7": 0.5}),
        (np.array([0.5, 1]), [0.5, 1]),
    ],
)
def test_the_forms_of_a_bound(bound, expected):
    assert Settings.of({"max_weight": bound}).max_weight == expected


def test_defaults_follow_the_data(returns):
    weekly = returns.set_axis(pd.date_range("2020-01-03", periods=120, freq="W-FRI"))
    job = prepare(Settings.of({"returns": weekly, "max_volatility": 0.2}))
    resolved = job.settings
    assert (resolved.window, resolved.trials, resolved.objective) == (104, "historical", "utility")
    assert job.policy.mandate.max_variance == pytest.approx(0.04 / 52)
    assert prepare(Settings.of({"returns": returns.to_numpy()})).settings.window == 24
    with pytest.raises(DiffxiError, match="--periods-per-year"):
        diffxi.fit(returns.to_numpy(), max_volatility=0.2)


def test_flags_override_a_config_whose_paths_start_beside_it(tmp_path):
    path = tmp_path / "run.toml"
    path.write_text(
        'returns = "r.csv"\nmax-variance = 0.1\nlearning_rate = 0.5\nwindow = 6\nend = 2020-01-31'
    )
    gathered = config.gather(Settings, {"config": path, "window": 9, "max_volatility": 0.2})
    assert (gathered.returns, gathered.end) == (str(tmp_path / "r.csv"), "2020-01-31")
    assert (gathered.window, gathered.learning_rate, gathered.max_variance) == (9, 0.5, None)


def test_a_config_cannot_forget_what_python_gave_it(tmp_path, returns):
    path = tmp_path / "run.toml"
    path.write_text(config.as_toml(Settings.of({"returns": returns, "constraints": len})))
    with pytest.raises(DiffxiError, match="'constraints', 'returns' from Python"):
        config.gather(Settings, {"config": path})
    assert (
        config.gather(Settings, {"config": path, "returns": "f", "constraints": len}).returns == "f"
    )


toml_values = st.recursive(
    st.one_of(st.integers(-2, 2**62), st.floats(), st.booleans(), st.text(max_size=6), st.dates()),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["assets", "min", "max", "A"]), inner, max_size=3)
    ),
    max_leaves=5,
)
keys = st.sampled_from([*BacktestSettings.model_fields, "from-python", "config", ""])
tables = st.dictionaries(keys, toml_values, max_size=3).map(lambda t: tomli_w.dumps(t).encode())


@settings(max_examples=600)
@given(tables | st.binary(max_size=30) | tables.map(lambda text: text[:-3]))
def test_a_mangled_config_gives_settings_or_our_own_error(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "mangled.toml"
    path.write_bytes(content)
    with contextlib.suppress(DiffxiError):
        assert isinstance(config.gather(Settings, {"config": path}), Settings)


def test_only_a_setting_that_the_user_changed_is_called_idle(returns, caplog):
    given = {"returns": returns, "estimates": returns.shift() / 5, "candidate": "identity"}
    resolved = prepare(Settings.of(given)).settings
    prepare(resolved)
    assert "no effect" not in caplog.text
    prepare(Settings.of(given | {"window": 6, "steps": 7}))
    assert "--window has no effect beside --estimates" in caplog.text
    assert "--steps has no effect on κI" in caplog.text
