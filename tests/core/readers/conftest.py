import pytest

from tests.core.readers.samples import write


@pytest.fixture
def save(tmp_path):
    """Writes HDUs to a new file."""
    return lambda *hdus: write(tmp_path / f"{len(list(tmp_path.iterdir()))}.fits", *hdus)
