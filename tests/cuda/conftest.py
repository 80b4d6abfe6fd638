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


@pytest.fixture
def short_segments(monkeypatch):
    """Lay out a few hundred particles as a large cloud is."""
    from sqmc_xp.backends.cuda import segments

    monkeypatch.setattr(segments, "ONE_BLOCK", 128)
    monkeypatch.setattr(segments, "_SHORTEST_SEGMENT", 2)
    monkeypatch.setattr(segments, "_MOST_SEGMENTS", 140)  # over a block's threads, and some empty
