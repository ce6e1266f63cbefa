"""Real servers and processes for the tests, all on loopback."""

import json
import os
import select
import signal
import socket
import socketserver
import subprocess
import sys
import threading
import time
import urllib.request
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

BIN = Path(sys.executable).parent
BUCKET = "lowcount-tests"
KEY, SECRET = "test-access-key", "test-secret-key-0123456789"


def free_ports(number):
    with ExitStack() as stack:
        sockets = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(number)
        ]
        return [each.getsockname()[1] for each in sockets]


def environment(home):
    """Dummy keys, a loopback S3 endpoint, a private Prefect home, and no telemetry."""
    return {
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{free_ports(1)[0]}",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "PREFECT_HOME": str(home),
        "DO_NOT_TRACK": "1",
        "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
        "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
        "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
    }


def wait_for(condition, what, seconds=180, pause=0.05):
    """Poll until `condition` gives something true, and return that."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(OSError):
            if found := condition():
                return found
        time.sleep(pause)
    raise TimeoutError(f"gave up waiting for {what}")


@contextmanager
def running(command, log, **options):
    """A process, which is killed with all its children when the block ends."""
    with Path(log).open("ab") as output:
        process = subprocess.Popen(
            list(map(str, command)),
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
            **options,
        )
    try:
        yield process
    finally:
        children = []  # some leave the group, such as the flow runs of a Prefect worker
        if process.poll() is None:
            children = psutil.Process(process.pid).children(recursive=True)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        for child in children:
            with suppress(psutil.NoSuchProcess):
                child.kill()
        process.wait()


def lowcount(*arguments, **environment):
    """Run the installed command to its end."""
    return subprocess.run(
        [BIN / "lowcount", *map(str, arguments)],
        capture_output=True,
        text=True,
        env=os.environ | environment,
        timeout=600,
    )


def call_api(url, body=None):
    """GET, or POST `body`, and return the JSON reply."""
    data = None if body is None else json.dumps(body).encode()
    request = urllib.request.Request(url, data, {"Content-Type": "application/json"})
    with urllib.request.urlopen(request, timeout=60) as reply:
        return json.load(reply)


def of_run(api, kind, flow_run_id):
    """A flow run's artifacts or logs."""
    return call_api(f"{api}/{kind}/filter", {kind: {"flow_run_id": {"any_": [flow_run_id]}}})


@contextmanager
def seaweedfs(folder):
    """An S3 server that checks signatures, at the endpoint that the environment names."""
    import fsspec

    url = os.environ["AWS_ENDPOINT_URL"]
    identity = {
        "name": "tests",
        "credentials": [{"accessKey": KEY, "secretKey": SECRET}],
        "actions": ["Admin", "Read", "Write", "List", "Tagging"],
    }
    (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
    names = [
        f"{part}.port{kind}" for part in ("master", "volume", "filer") for kind in ("", ".grpc")
    ]
    ports = dict(zip([*names, "s3.port.grpc"], free_ports(7), strict=True))
    ports |= {"s3.port": url.rpartition(":")[2], "s3.port.iceberg": 0, "s3.port.lance": 0}
    command = [
        *(BIN / "weed", "server", f"-dir={folder}", "-ip=127.0.0.1", "-ip.bind=127.0.0.1"),
        *("-master.telemetry=false", "-master.volumeSizeLimitMB=64", "-volume.max=40"),
        *("-s3", f"-s3.config={folder / 's3.json'}"),
        *(f"-{name}={port}" for name, port in ports.items()),
    ]
    with running(command, folder / "log", cwd=folder):
        wait_for(
            lambda: not socket.create_connection(("127.0.0.1", ports["s3.port"])).close(), "S3"
        )
        fs = fsspec.filesystem("s3", use_listings_cache=False)
        wait_for(lambda: fs.exists(BUCKET) or fs.mkdir(BUCKET), "the bucket", pause=0.3)
        wait_for(lambda: fs.pipe_file(f"{BUCKET}/ready", b"yes"), "a volume", pause=0.3)
        yield url


@contextmanager
def prefect_server(folder):
    (port,) = free_ports(1)
    url = f"http://127.0.0.1:{port}/api"
    settings = {
        "PREFECT_HOME": str(folder),
        "PREFECT_API_URL": url,
        "PREFECT_UI_ENABLED": "false",
    }
    command = [BIN / "prefect", "server", "start", "--host", "127.0.0.1", "--port", port]
    with running(command, folder / "log", env=os.environ | settings):
        wait_for(lambda: call_api(f"{url}/health"), "the Prefect server", pause=0.3)
        yield url


class Relay(socketserver.ThreadingTCPServer):
    """Passes connections on to a loopback server, and drops them during an outage."""

    daemon_threads = True

    def __init__(self, url):
        super().__init__(("127.0.0.1", 0), None)
        self.url = f"http://127.0.0.1:{self.server_address[1]}"
        self._target = ("127.0.0.1", int(url.rpartition(":")[2]))
        self._down = False
        threading.Thread(target=self.serve_forever, daemon=True).start()

    @contextmanager
    def outage(self):
        self._down = True
        yield
        self._down = False

    def finish_request(self, client, _):
        with socket.create_connection(self._target) as server, suppress(OSError):
            other = {client: server, server: client}
            while not self._down:
                for ready in select.select(list(other), [], [], 0.05)[0]:
                    if not (data := ready.recv(1 << 16)):
                        return
                    other[ready].sendall(data)

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
