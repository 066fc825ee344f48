import pytest
from statsmodels.datasets import nile as nile_data


@pytest.fixture(scope="session")
def nile():
    return nile_data.load().data["volume"].to_numpy(float)
