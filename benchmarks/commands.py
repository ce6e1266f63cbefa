"""Whole commands: start-up, the time outside the kernels, and the gain from a second worker."""

import compileall
import json
import os
import subprocess
import sys
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from astropy.io import fits

import lowcount
from benchmarks.data import FOLDER
from benchmarks.measure import Table
from benchmarks.processes import LOWCOUNT, cost
from lowcount.core.products.simulation import remnant, write_cube

CUBE = FOLDER / "real" / "chandra_g1p9_cube.mat"
TURNS = 9

# Runs a command on a cube, and records when its first step began and its time inside the method.
_TIMED = """
import dataclasses, importlib, json, sys, time
begun, record = time.perf_counter(), sys.argv.pop(1)
from lowcount.flows.server.process import launch_early
launch_early()  # as the command does, before the imports below
from lowcount.cli import main
from lowcount.core.methods import METHODS
from lowcount.core.run import start as steps
module, name = METHODS[sys.argv[sys.argv.index("--method") + 1]].split(":")
module, spent = importlib.import_module(f"lowcount.core.methods.{module}"), []
def timed(function):
    def call(cube, *rest):
        def read(*channels):  # reading the store is not the method's time
            start = time.perf_counter()
            observation = cube.read(*channels)
            spent.append(start - time.perf_counter())
            return observation
        start = time.perf_counter()
        result = function(dataclasses.replace(cube, read=read), *rest)
        spent.append(time.perf_counter() - start)
        return result
    return call
def first_step(request, start=steps.start):
    global ready
    ready = time.perf_counter() - begun
    spent.clear()  # what was rehearsed during the wait
    return start(request)
method, steps.start = getattr(module, name), first_step
parts = {"prepare": timed(method.prepare), "denoise": timed(method.denoise)}
setattr(module, name, dataclasses.replace(method, **parts))
status = main()
json.dump([ready, time.perf_counter() - begun, sum(spent)], open(record, "w"))
sys.exit(status)
"""

# Runs a command and prints the modules of other projects that it has imported.
_IMPORTS = """
import json, sys
from lowcount.cli import main
main(sys.argv[1:])
wanted = ("numpy", "scipy", "numba", "llvmlite", "astropy", "zarr", "pydantic", "fsspec")
print(json.dumps([name for name, module in sys.modules.items()
                  if name.split(".")[0] in wanted and getattr(module, "__spec__", None)]))
"""


def tables(draws):
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        os.environ["PREFECT_HOME"] = str(folder / "prefect")
        outputs = (folder / f"{number}.zarr" for number in count())
        yield start_up(folder, outputs)
        yield from on_a_cube(folder, outputs)


def start_up(folder, outputs):
    image = folder / "small.fits"
    fits.writeto(image, np.random.default_rng(0).poisson(remnant(1, 64, 4000)[0]).astype("i4"))

    compileall.compile_dir(Path(lowcount.__file__).parent, quiet=1)  # as installing a wheel does

    def row(what, ours, peer_name, peer, target):
        """The two take turns, since the machine's speed drifts."""
        turns = [(cost(*ours()).seconds, cost(*peer).seconds) for _ in range(TURNS)]
        first, second = np.min(turns, axis=0)
        return [what, f"{first:.2f}", peer_name, f"{second:.2f}", f"{first / second:.2f}", target]

    numpy = sys.executable, "-c", "import numpy"
    rows = [row("`--help`", lambda: (LOWCOUNT, "--help"), "`import numpy`", numpy, "≤ 5")]
    for method in ("auto", "nlpca"):

        def arguments(method=method):
            return "denoise", str(image), str(next(outputs)), "--direct", "--method", method

        listed = subprocess.run([sys.executable, "-c", _IMPORTS, *arguments()], capture_output=True)
        script = folder / "imports.py"
        script.write_text("".join(f"import {name}\n" for name in json.loads(listed.stdout)))
        ours, peer = lambda arguments=arguments: (LOWCOUNT, *arguments()), (sys.executable, script)
        rows.append(row(f"`denoise --direct`, `{method}`", ours, "its imports", peer, "≤ 1.3"))
    return Table(
        "Start-up",
        f"Wall seconds, the least of {TURNS}, with kernels and bytecode cached, on a 64² FITS "
        "image. The peer only imports the library modules that the command loads.",
        ["command", "seconds", "peer", "seconds", "ratio", "target"],
        rows,
    )


def on_a_cube(folder, outputs):
    tiny = folder / "tiny.fits"
    write_cube(np.random.default_rng(0).poisson(remnant(4, 32, 4000)), tiny)

    def run(source, *flags):
        """Seconds in all, until the first step, from there to the last, and inside the method."""
        arguments = (folder / "times", "denoise", source, next(outputs), *flags)
        wall = cost(sys.executable, "-c", _TIMED, *arguments).seconds
        ready, done, inside = json.loads((folder / "times").read_text())
        return wall, ready, done - ready, inside

    rows = []
    for method, *flags in (["nlpca", "--set", "channels=independent"], ["nlpca"], ["auto"]):
        flags = ["--method", method, *flags]
        run(tiny, *flags)  # makes Prefect's database, and compiles
        turns = [[run(CUBE, *flags, "--workers", n) for n in (1, 2)] for _ in range(3)]
        (wall, ready, one, inside), (_, _, two, _) = map(min, zip(*turns, strict=True))
        outside = (wall - ready - inside) / wall
        times = (f"{seconds:.1f}" for seconds in (wall, ready, inside, one, two))
        rows.append([f"`{' '.join(flags[1:])}`", *times, f"{one / two:.2f}", f"{outside:.0%}"])
    yield Table(
        "The flow on the G1.9+0.3 cube",
        "Wall seconds of `lowcount denoise` on the embedded server, from the quickest of three "
        "runs with one worker, and of three with two. Start-up lasts until Prefect runs the first "
        "step; lowcount's imports overlap it. Outside is the share of the whole command that is "
        "neither start-up nor the method: reading, the store, tasks, scoring and the server's end.",
        [
            *("method", "whole", "start-up", "in the method", "steps, 1 worker", "2 workers"),
            *("ratio (target ≥ 1.7)", "outside (target < 10%)"),
        ],
        rows,
    )
