import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--data",
        default=os.environ.get("NAPARI_NONLOCAL_DATA"),
        help="folder of real images (pairs/, volumes/, formats/, classic/)",
    )


@pytest.fixture(scope="session")
def data_folder(request):
    folder = request.config.getoption("--data")
    if not folder:
        pytest.skip("needs real images: pass --data=FOLDER")
    return Path(folder)
