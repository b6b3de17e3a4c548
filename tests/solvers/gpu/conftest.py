import shutil
import sys

import pytest
import torch

from tests.solvers.gpu import stand_in


@pytest.fixture(scope="session")
def _emulator():
    pytest.importorskip("cuda.bindings")
    if sys.platform != "linux" or not shutil.which("gcc"):
        pytest.skip("the emulated warp needs Linux and gcc")
    if torch.cuda.is_available():
        pytest.skip("the stand-in driver cannot be loaded beside a real one")


@pytest.fixture
def gpu(_emulator):
    """The stand-in driver, with a device on which the kernels count as tried."""
    with stand_in.gpu() as driver:
        yield driver
