import logging

import pytest

import diffxi
from tests.support import BRIEF, monthly


@pytest.fixture
def notices(caplog):
    """The warnings logged since this was last called, as one text."""

    def since_last_call():
        text = "\n".join(r.getMessage() for r in caplog.records if r.levelno >= logging.WARNING)
        caplog.clear()
        return text

    return since_last_call


@pytest.fixture(scope="session")
def learned():
    """A Ξ trained on trailing means of the months from 2000 to 2009."""
    return diffxi.fit(monthly(), window=12, **BRIEF)


@pytest.fixture(scope="session")
def forecasts():
    """Forecasts from January 2000 to December 2014."""
    return monthly(periods=180, seed=1) / 5


@pytest.fixture(scope="session")
def learned_on_forecasts(forecasts):
    return diffxi.fit(monthly(), forecasts[:121], **BRIEF)
