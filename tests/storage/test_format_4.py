"""The samples were written by the code that defined the format."""

import numpy as np
import pandas as pd

import diffxi
from tests.support import ROOT

SAMPLES = ROOT / "tests/learned/samples/v4"


def test_an_export_opens_whole_and_gives_the_weights_that_it_gave():
    learned = diffxi.load(SAMPLES / "xi.npz")
    assert (learned.origin.covariance, learned.origin.learned_cost_aversion) == ("shrunk", True)
    fresh = {"refresh_sigma": True, "holdings": {"A0": 0.1, "A1": -0.1}}
    result = diffxi.allocate(learned, SAMPLES / "returns.csv", **fresh)
    stored = pd.read_csv(SAMPLES / "weights.csv", index_col=0)["weight"]
    np.testing.assert_allclose(result.weights[stored.index], stored, atol=1e-8)
