import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def public_data():
    """The folder of public observations and test images, which is not part of the project."""
    folder = Path(os.environ.get("LOWCOUNT_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("set LOWCOUNT_DATA to the folder of public test data")
    return folder
