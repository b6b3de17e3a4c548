"""Training keeps its trials, parameters and moments on its device."""

import numpy as np
import pytest
import torch

import diffxi
from diffxi.api.historical import HistoricalRun
from diffxi.api.job import prepare
from diffxi.api.settings import Settings
from diffxi.api.simulated import SimulatedRun
from diffxi.progress import silent
from tests.support import QUICK

KINDS = [
    {"trials": "simulated", "objective": "tail"},
    {"trials": "simulated", "fixed_trials": 40},
    {"candidate": "free", "objective": "sharpe"},
    {"candidate": "return-variance", "objective": "net"},
    {"benchmark": "equal", "max_turnover": 0.2, "cost_aversion": "learn"},
]
SMALL = QUICK | {"steps": 2, "batch_size": 16, "backend": "torch"}


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_no_tensor_of_a_step_is_made_without_a_device(returns, kind):
    """With `meta` as the default, such a tensor would meet the CPU's and raise."""
    job = prepare(
        Settings.of({"returns": returns[:24], "window": 12, "device": "cpu"} | SMALL | kind)
    )
    descent = (HistoricalRun if job.settings.is_historical else SimulatedRun)(job).descent(silent)
    expected = descent.finish()
    with torch.device("meta"):
        assert torch.equal(descent.finish(), expected)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_a_whole_run_on_cuda(returns, kind, tmp_path):
    settings = SMALL | kind | {"device": "cuda", "cross_check": "auto", "out": tmp_path}
    learned = diffxi.fit(returns, **settings)
    (tmp_path / "xi.json").unlink()
    max(tmp_path.glob("checkpoints/*")).unlink()
    np.testing.assert_allclose(diffxi.fit(returns, resume=True, **settings).xi, learned.xi)
