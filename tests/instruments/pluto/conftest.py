import pytest

from tests.instruments.pluto.lab import Lab


@pytest.fixture
def lab():
    with Lab() as lab:
        yield lab


@pytest.fixture
def flawed_lab():
    """Radios with leakage and tracking loops, whose crystals agree."""
    with Lab(channel="awgn", ideal_radios=False, crystal_ppm=0, drift_ppm_per_s=0) as lab:
        yield lab
