import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings

import xr_mfaspca as xm

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    phases=[Phase.explicit, Phase.generate],  # shrinking one failure can take five minutes
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("XR_MFASPCA_DATA")
    if not folder:
        pytest.skip("XR_MFASPCA_DATA does not name the folder of public data (see docs/design.md)")
    os.environ["XR_MFASPCA_DATA"] = os.path.abspath(folder)  # some tests change directory
    return Path(folder).absolute()


@pytest.fixture(scope="session")
def poland(data_folder):
    return xm.datasets.poland()


@pytest.fixture(scope="session")
def france(data_folder):
    return xm.datasets.france()


@pytest.fixture(autouse=True)
def repeatable_entropy(monkeypatch):
    """Make calls with the default `rng=None` differ from each other, but not from run to run."""
    seeds = np.random.SeedSequence(int(os.environ.get("XR_MFASPCA_TEST_SEED", "0")))
    default_rng = np.random.default_rng
    monkeypatch.setattr(
        "numpy.random.default_rng",
        lambda seed=None: default_rng(seeds.spawn(1)[0] if seed is None else seed),
    )


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
