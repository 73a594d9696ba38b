import os
from pathlib import Path

import pdeland  # noqa: F401

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of reference cases and public data."""
    if "PDELAND_SHARED" not in os.environ:
        pytest.skip("PDELAND_SHARED is not set")
    return Path(os.environ["PDELAND_SHARED"]).resolve()
