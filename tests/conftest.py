import gc

import matplotlib
import pytest

matplotlib.use("Agg")


def pytest_collection_finish():
    # Scanning the imported libraries again and again would take a good part of the run.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
