"""The samples were written by the release that defined the format. Never regenerate them."""

import numpy as np
import pandas as pd
import pytest

import diffxi
from tests.support import ROOT

SAMPLES = ROOT / "tests/learned/samples/v3"


@pytest.mark.parametrize(
    "name", ["run", "run/checkpoints/step_0000002.safetensors", "export.csv", "export.npz"]
)
def test_an_export_opens_whole_and_gives_the_weights_that_it_gave(name):
    learned = diffxi.load(SAMPLES / name)
    assert (learned.origin.history, learned.origin.first_date) == (48, "2001-01-31")
    assert learned.origin.reading == {"read": {"benchmark.kind": "fractions"}}
    assert set(learned.origin.file_digests) == {"returns", "benchmark"}
    assert "'A' are not trading" in " ".join(learned.warnings)
    result = diffxi.allocate(learned, SAMPLES / "returns.csv", refresh_sigma=True)
    stored = pd.read_csv(SAMPLES / "weights.csv", index_col=0)
    np.testing.assert_allclose(result.table.loc[stored.index, list(stored)], stored, atol=1e-8)
    assert "changed" not in " ".join(diffxi.allocate(learned).warnings)
