"""`make serve`, as an operator runs it: a server, a worker, both deployments and the webhook."""

import http.server
import json
import os
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml

from lowcount.core.store.objects import Objects
from tests import services
from tests.scenes import catalogue, cube_counts, opened, put_array, snapshot
from tests.services import call_api, running, wait_for

ROOT = Path(__file__).parent.parent


class Receiver(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        self.server.posts.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        self.send_response(204)
        self.end_headers()


@pytest.fixture(scope="module")
def served(s3_server, tmp_path_factory):
    folder, (port,) = tmp_path_factory.mktemp("served"), services.free_ports(1)
    archive = f"s3://{services.BUCKET}/served"
    put_array(f"{archive}/in/first.npy", cube_counts(1, 24))
    with http.server.HTTPServer(("127.0.0.1", 0), Receiver) as webhook:
        webhook.posts = []
        threading.Thread(target=webhook.serve_forever, daemon=True).start()
        env = os.environ | {
            "PATH": f"{services.BIN}{os.pathsep}{os.environ['PATH']}",
            "PREFECT_HOME": str(folder),
            "PREFECT_UI_ENABLED": "false",
            "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "2",
            "PREFECT_WORKER_QUERY_SECONDS": "2",
            "LOWCOUNT_PORT": str(port),
            "LOWCOUNT_SOURCE": f"{archive}/in",
            "LOWCOUNT_DESTINATION": f"{archive}/out",
            "LOWCOUNT_CRON": "* * * * *",
            "LOWCOUNT_WEBHOOK": f"http://127.0.0.1:{webhook.server_port}/",
        }
        log = folder / "log"
        with running([ROOT / "deployments/serve.sh"], log, env=env, cwd=folder) as script:
            wait_for(lambda: "Ready at" in log.read_text() or script.poll(), "the services", 300)
            assert script.poll() is None, log.read_text()
            api = f"http://127.0.0.1:{port}/api"
            yield SimpleNamespace(api=api, archive=archive, posts=webhook.posts)
        webhook.shutdown()


@pytest.mark.slow
def test_a_schedule_fires_finds_a_new_file_and_then_does_nothing(served):
    def completed():
        query = {
            "flows": {"name": {"any_": ["process-survey"]}},
            "flow_runs": {"state": {"type": {"any_": ["COMPLETED"]}}},
        }
        return call_api(f"{served.api}/flow_runs/filter", query)

    (first,) = wait_for(completed, "a scheduled run", 300, pause=0.5)
    assert first["auto_scheduled"]
    results = f"{served.archive}/out"
    assert (
        opened(catalogue(results)["first.npy"]["result"]).counts.sum() == cube_counts(1, 24).sum()
    )
    settled = snapshot(results)
    wait_for(lambda: len(completed()) > 1, "the next run", 300, pause=0.5)
    assert snapshot(results) == settled
    cubes = {"flows": {"name": {"any_": ["denoise-cube"]}}}
    names = [each["name"] for each in call_api(f"{served.api}/flow_runs/filter", cubes)]
    assert names.count("first.npy") == 1


@pytest.mark.slow
def test_a_failed_observation_reaches_the_webhook(served):
    deployment = call_api(f"{served.api}/deployments/name/denoise-cube/on-demand")
    schema = deployment["parameter_openapi_schema"]
    assert all(field["description"] for field in schema["properties"].values())
    assert "energy_edges" in schema["definitions"]["ReadOptions"]["properties"]
    source = f"{served.archive}/broken.fits"
    Objects.at(served.archive).create("broken.fits", b'<"html">')
    parameters = {"source": source, "destination": f"{served.archive}/broken.zarr"}
    url = f"{served.api}/deployments/{deployment['id']}/create_flow_run"
    call_api(url, {"parameters": parameters})
    (post,) = wait_for(lambda: served.posts, "the webhook", 300)
    assert post["source"] == source
    assert "not a FITS" in post["cause"]


def test_the_compose_stack_has_no_default_secret_and_no_open_port():
    stack = yaml.safe_load((ROOT / "infra/compose.yaml").read_text())["services"].values()
    ports = [port for service in stack for port in service.get("ports", ())]
    assert ports
    assert all(port.startswith("127.0.0.1:") for port in ports)
    secrets = [
        value
        for service in stack
        for name, value in service["environment"].items()
        if any(word in name for word in ("PASSWORD", "KEY", "AUTH", "CONNECTION"))
    ]
    assert secrets
    assert all(":?" in value for value in secrets)
