import pytest

from tests import desk


@pytest.fixture(scope="session")
def amounts():
    """The example desk's holdings, in money. One of its names has left."""
    return desk.table("holdings")["amount"]
