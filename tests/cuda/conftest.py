import pytest

from tests.conftest import SOFTWARE_GPU


@pytest.fixture
def device():
    """The software GPU, with its records cleared."""
    if SOFTWARE_GPU is None:
        pytest.skip("needs the software GPU, which steps aside for a card")
    SOFTWARE_GPU.launches.clear()
    SOFTWARE_GPU.traffic.clear()
    yield SOFTWARE_GPU
    SOFTWARE_GPU.reversed = False
