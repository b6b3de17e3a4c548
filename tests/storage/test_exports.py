import csv
import json
import pickle
import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import diffxi
from diffxi import DiffxiError, size_limits
from diffxi.mandate.exposures import Group
from diffxi.mandate.mandate import Mandate
from diffxi.storage.learned import LearnedXi
from diffxi.storage.origin import Origin
from tests.solvers import cases
from tests.support import AWKWARD_NAMES

SUFFIXES = [".json", ".csv", ".npz"]
SAMPLES = Path(__file__).parent.parent / "learned/samples"


def made(names=AWKWARD_NAMES, xi=None, **mandate):
    mu, sigma = cases.market(len(names))
    return LearnedXi(
        pd.Series(np.arange(len(names)) / 3e3 if xi is None else xi, names, name="xi"),
        pd.DataFrame(sigma, names, names),
        cases.usual_cap(sigma),
        Mandate.of(names, **mandate),
        Origin(trials="historical", window=24, periods_per_year=12.0, last_date="2020-12-31"),
        pd.Series(mu, names),
    )


names = st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\0"), min_size=1)


@settings(max_examples=60)
@given(
    st.dictionaries(names, st.floats(0, 1e30), min_size=1, max_size=5),
    st.sampled_from(SUFFIXES),
    st.booleans(),
)
def test_export_then_load_is_the_identity(tmp_path_factory, xi, suffix, matrix):
    groups = [Group("g", tuple(xi)[:1], max=1.0)]
    learned = made(list(xi), list(xi.values()), min_weight=0.01, groups=groups)
    path = tmp_path_factory.mktemp("export") / f"xi{suffix}"
    learned.save(path, matrix=matrix)
    loaded = diffxi.load(path)
    assert loaded.xi.equals(learned.xi)
    assert loaded.sigma.equals(learned.sigma)
    assert loaded.next_estimate.equals(learned.next_estimate)
    assert loaded.max_variance == learned.max_variance
    assert (loaded.mandate, loaded.origin) == (learned.mandate, learned.origin)


@pytest.mark.parametrize(
    ("units", "factor"),
    [({"yearly": True}, 12), ({"percent": True}, 100), ({"yearly": True, "percent": True}, 1200)],
)
def test_converted_units_give_the_same_weights(tmp_path, units, factor):
    learned = made()
    expected = learned.weights(learned.next_estimate).to_numpy()
    for suffix in SUFFIXES:
        learned.save(tmp_path / f"xi{suffix}", **units)
        loaded = diffxi.load(tmp_path / f"xi{suffix}")
        assert loaded.weights(learned.next_estimate).to_numpy() == pytest.approx(expected, abs=1e-9)
    table = pd.read_csv(tmp_path / "xi.csv")
    in_csv = {"xi": table["xi"], "sigma": table.filter(like="sigma:"), **table.iloc[0, 3:5]}
    for raw in (
        json.loads((tmp_path / "xi.json").read_text()),
        np.load(tmp_path / "xi.npz"),
        in_csv,
    ):
        xi, sigma, cap = (np.asarray(raw[key]) for key in ("xi", "sigma", "max_variance"))
        outside = cases.reference(factor * learned.next_estimate.to_numpy(), xi, sigma, cap)
        assert outside == pytest.approx(expected, abs=1e-6)
        assert ("year" in str(raw["units"]), "percent" in str(raw["units"])) == (
            "yearly" in units,
            "percent" in units,
        )


@pytest.mark.parametrize("matrix", [False, True])
def test_a_csv_alone_gives_xi_and_says_what_it_lacks(tmp_path, caplog, matrix):
    learned = made()
    learned.save(tmp_path / "xi.csv", matrix=matrix, yearly=True)
    cells = [cell for row in csv.reader((tmp_path / "xi.csv").open()) for cell in row]
    assert not any(cell.startswith("=") for cell in cells)
    (tmp_path / "xi.csv.json").unlink()
    loaded = diffxi.load(tmp_path / "xi.csv")
    pd.testing.assert_series_equal(loaded.xi, learned.xi, rtol=1e-14, atol=0)
    assert "constraints" in caplog.text
    with pytest.raises(DiffxiError, match="no Σ"):
        loaded.weights(learned.next_estimate)


def test_weights_keep_the_labels_and_order_of_the_estimates():
    learned = made(max_weight=0.3)
    mu_hat = learned.next_estimate
    expected = cases.reference(
        *(x.to_numpy() for x in (mu_hat, learned.xi, learned.sigma)),
        learned.max_variance,
        upper=0.3,
    )
    table = pd.DataFrame({"today": mu_hat[::-1]}).T
    weights = learned.weights(table, learned.sigma.iloc[::-1])
    assert (list(weights.index), list(weights)) == (["today"], AWKWARD_NAMES[::-1])
    assert weights.loc["today", AWKWARD_NAMES].to_numpy() == pytest.approx(expected, abs=1e-6)
    assert list(learned.weights(mu_hat.to_numpy()).index) == AWKWARD_NAMES
    with pytest.raises(DiffxiError, match="lacks 'NA'"):
        learned.weights(mu_hat.drop("NA"))


def test_python_constraints_are_never_dropped_in_silence(tmp_path, caplog):
    def pinned(x):
        return [x[3] == 0.123]

    made(custom=pinned).save(tmp_path / "xi.json")
    assert "no file can hold" in caplog.text
    diffxi.load(tmp_path / "xi.json").save(tmp_path / "again.npz")
    mu_hat = made().next_estimate
    with pytest.raises(DiffxiError, match="constraints="):
        diffxi.load(tmp_path / "again.npz").weights(mu_hat)
    restored = diffxi.load(tmp_path / "again.npz", constraints=pinned)
    assert restored.weights(mu_hat).iloc[3] == pytest.approx(0.123)


def test_saving_refuses_to_lose_or_invent_anything(tmp_path):
    made().save(tmp_path / "xi.json")
    with pytest.raises(DiffxiError, match="--overwrite"):
        made().save(tmp_path / "xi.json")
    with pytest.raises(DiffxiError, match=r"xi\.csv\.json exists"):
        made().save((tmp_path / "xi.json").rename(tmp_path / "xi.csv.json").with_suffix(""))
    with pytest.raises(DiffxiError, match="not finite"):
        made(xi=np.nan).save(tmp_path / "nan.json")
    with pytest.raises(DiffxiError, match="no year"):
        replace(made(), origin=Origin()).save(tmp_path / "undated.json", yearly=True)
    assert [path.name for path in tmp_path.iterdir()] == ["xi.csv.json"]


@pytest.mark.parametrize(
    "name", ["run/xi.json", "run/xi.csv", "export.npz", "run/checkpoints/step_0000004.safetensors"]
)
def test_a_cut_or_altered_file_is_refused_or_unharmed(tmp_path, name):
    path = shutil.copytree(SAMPLES / "v1", tmp_path / "copy") / name
    whole, original = path.read_bytes(), diffxi.load(path)
    for cut in np.linspace(0, len(whole) - 3, 12).astype(int):
        path.write_bytes(whole[:cut])
        with pytest.raises(DiffxiError, match=path.name):
            diffxi.load(path)
    refused = 0
    for place in np.linspace(0, len(whole) - 1, 80).astype(int):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        try:
            loaded = diffxi.load(path)
        except DiffxiError:
            refused += 1
        else:
            assert loaded.xi.equals(original.xi)
            assert loaded.sigma.equals(original.sigma)
    assert refused > 10


def test_json_may_be_reformatted_but_not_edited_or_newer(tmp_path):
    record, path = json.loads((SAMPLES / "v1/run/xi.json").read_text()), tmp_path / "xi.json"
    path.write_text(json.dumps(record | {"periods_per_year": 12}, indent=4, sort_keys=True))
    assert diffxi.load(path).xi.tolist() == record["xi"]
    for edit, cause in (({"max_variance": 1}, "edited"), ({"format_version": 99}, "upgrade")):
        path.write_text(json.dumps(record | edit))
        with pytest.raises(DiffxiError, match=cause):
            diffxi.load(path)


class Creates:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_loading_runs_no_code(tmp_path):
    payload = Creates(tmp_path / "ran")
    np.savez(tmp_path / "xi.npz", diffxi=np.array([payload], object))
    (tmp_path / "xi.safetensors").write_bytes(pickle.dumps(payload))
    for name in ("xi.npz", "xi.safetensors"):
        with pytest.raises(DiffxiError, match="damaged"):
            diffxi.load(tmp_path / name)
    assert not (tmp_path / "ran").exists()


def test_an_archive_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "xi.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xi.npy", bytes(10**6))
    monkeypatch.setattr(size_limits, "MAX_FILE_BYTES", 10**5)
    with pytest.raises(DiffxiError, match="past the limit"):
        diffxi.load(tmp_path / "xi.npz")


@pytest.mark.parametrize(
    "name",
    [
        "run",
        "run/xi.csv",
        "run/checkpoints/step_0000004.safetensors",
        "export.npz",
        "export.csv",
        "matrix.csv",
    ],
)
def test_format_1_still_opens_whole(name):
    """The samples were written by the release that defined the format. Never regenerate them."""
    learned = diffxi.load(SAMPLES / "v1" / name)
    assert learned.xi.to_dict() == pytest.approx(
        {"A": 0.014549225108119065, "=B": 0.059121263987609994, "C": 0.05308662060584368}, rel=1e-14
    )
    returns = pd.read_csv(SAMPLES / "v1/returns.csv", index_col=0)
    np.testing.assert_allclose(learned.sigma, returns.cov())
    np.testing.assert_allclose(learned.next_estimate, returns[-12:].mean())
    assert learned.max_variance == pytest.approx(1.15 * returns.mean(axis=1).var())
    assert learned.mandate.bounds(learned.assets)[1].tolist() == [0.6, np.inf, np.inf]
    assert (learned.origin.window, learned.origin.last_date) == (12, "2003-12-31")
