import matplotlib as mpl
import pytest


@pytest.fixture(autouse=True, scope="module")
def _own_style():
    """The scripts set the journal's style for their whole process."""
    with mpl.rc_context():
        yield
