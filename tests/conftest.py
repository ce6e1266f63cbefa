import os
import tempfile
import uuid
from pathlib import Path

import pytest

from tests import services

ROOT = Path(__file__).parent.parent

# Set before Prefect or botocore is imported: no test may reach the user's own servers or keys.
_HOME = tempfile.TemporaryDirectory(prefix="lowcount-tests-")
for name in [name for name in os.environ if name.startswith(("AWS_", "PREFECT_", "FSSPEC_"))]:
    del os.environ[name]
os.environ |= services.environment(Path(_HOME.name))


def pytest_unconfigure():
    _HOME.cleanup()


@pytest.fixture(scope="session")
def public_data():
    """The folder of public observations and test images, which is not part of the project."""
    folder = Path(os.environ.get("LOWCOUNT_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("set LOWCOUNT_DATA to the folder of public test data")
    return folder


@pytest.fixture(scope="session")
def s3_server(tmp_path_factory):
    with services.seaweedfs(tmp_path_factory.mktemp("s3")):
        yield os.environ["AWS_ENDPOINT_URL"]


@pytest.fixture
def bucket(s3_server):
    """The URL of an empty prefix on a real S3 server."""
    return f"s3://{services.BUCKET}/{uuid.uuid4().hex[:12]}"


@pytest.fixture
def proxy(s3_server, monkeypatch):
    """A way to the S3 server on which requests can fail, with no retries and no waits."""
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    monkeypatch.setattr("lowcount.core.api.direct.RETRY_DELAYS", ())
    with services.Proxy(s3_server) as server:
        yield server


@pytest.fixture(params=["local", "s3"])
def place(request, tmp_path):
    """An empty folder, then an empty S3 prefix."""
    return (
        str(tmp_path / "place") if request.param == "local" else request.getfixturevalue("bucket")
    )


@pytest.fixture(scope="session")
def prefect_server(tmp_path_factory):
    with services.prefect_server(tmp_path_factory.mktemp("prefect")) as url:
        yield url


@pytest.fixture
def prefect_api(prefect_server, monkeypatch):
    """Point this process and its children at a real Prefect server, and give its API's URL."""
    from prefect.settings import PREFECT_API_URL, temporary_settings

    monkeypatch.setenv("PREFECT_API_URL", prefect_server)
    with temporary_settings({PREFECT_API_URL: prefect_server}):
        yield prefect_server
