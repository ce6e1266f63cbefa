"""The cost of orchestrating a survey, on a real Prefect server and a real S3 server."""

import os
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.measure import Table
from benchmarks.processes import LOWCOUNT, cost
from lowcount.core.store.objects import Objects
from tests import services
from tests.scenes import cube_counts, put_array

OBSERVATIONS = 200


def tables(draws):
    with TemporaryDirectory() as scratch:
        s3, prefect = (Path(scratch, name) for name in ("s3", "prefect"))
        for folder in (s3, prefect):
            folder.mkdir()
        os.environ |= services.environment(Path(scratch))
        with services.seaweedfs(s3), services.prefect_server(prefect) as api:
            os.environ["PREFECT_API_URL"] = api
            yield measure(f"s3://{services.BUCKET}")
            del os.environ["PREFECT_API_URL"]


def measure(bucket):
    for seed in range(OBSERVATIONS):
        put_array(f"{bucket}/in/{seed}/counts.npy", cube_counts(1, 64, seed)[0])

    def survey(destination, *flags):
        arguments = (f"{bucket}/in", f"{bucket}/{destination}", "--method", "nlpca", *flags)
        return cost(LOWCOUNT, "survey", *arguments).seconds

    survey("warm", "--direct", "--limit", 1)
    direct, first, idle = survey("direct", "--direct"), survey("flow"), survey("flow")
    objects = len(Objects.at(f"{bucket}/flow").list_keys()) / OBSERVATIONS
    runs = {
        "first run, `--direct`": direct,
        "first run, flow": first,
        "orchestration: the difference": first - direct,
        "idle rerun, flow (target < 5%)": idle,
    }
    return Table(
        f"A survey of {OBSERVATIONS} small observations",
        "Wall time of `lowcount survey` with `nlpca` on 64² images, two at a time, from and to "
        "SeaweedFS, with a Prefect server on SQLite. All share the machine. "
        f"An observation leaves {objects:.0f} objects.",
        ["run", "seconds", "ms an observation", "share of the flow's first run"],
        [
            [
                name,
                f"{seconds:.1f}",
                f"{1000 * seconds / OBSERVATIONS:.0f}",
                f"{seconds / first:.1%}",
            ]
            for name, seconds in runs.items()
        ],
    )
