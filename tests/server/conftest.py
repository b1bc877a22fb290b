import pytest

from tests.rigs.server import serve


@pytest.fixture(scope="package")
def server():
    """One server with the default settings, for the tests that leave it as they found it."""
    with serve() as running:
        yield running
