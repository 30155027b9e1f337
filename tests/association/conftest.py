import pandas as pd
import pytest

from tests.support import ROOT


@pytest.fixture(scope="session")
def ovarian():
    return pd.read_csv(ROOT / "notebooks" / "data" / "ovarian.csv")
