from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def format1():
    """Files as version 0.1.0 wrote them. Every later version must read them: never rewrite them."""
    return Path(__file__).parent / "format1"
