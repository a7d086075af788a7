import pytensor
import pytest


@pytest.fixture(scope="module")
def interpreted():
    """Run everything, PyMC's own functions included, without a compiler."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield
