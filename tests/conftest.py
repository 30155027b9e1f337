import gc
import sys

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

from ccox import load_colon, load_rotterdam

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def colon():
    return load_colon()


@pytest.fixture(scope="session")
def rotterdam():
    return load_rotterdam()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if plt := sys.modules.get("matplotlib.pyplot"):
        plt.close("all")


def pytest_collection_finish():
    gc.freeze()  # or each full collection would walk every imported library again
