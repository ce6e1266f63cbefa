"""How time and memory grow with channels, pixels and events."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from astropy.io import fits

from benchmarks.data import FOLDER
from benchmarks.measure import Table
from benchmarks.processes import LOWCOUNT, cost
from lowcount.core.products.simulation import remnant, write_cube


def write_counts(path, channels, size):
    truth = remnant(channels, size, 0.1 * channels * size**2)
    write_cube(np.random.default_rng(0).poisson(truth), path)


def write_events(path, number):
    rng = np.random.default_rng(0)
    columns = [
        fits.Column("RA", "E", "deg", array=rng.uniform(83, 84, number)),
        fits.Column("DEC", "E", "deg", array=rng.uniform(22, 23, number)),
        fits.Column("ENERGY", "E", "keV", array=rng.uniform(1, 8, number)),
    ]
    fits.BinTableHDU.from_columns(columns, name="EVENTS").writeto(path)


GRID = ("--pixel-size", "15 arcsec", "--energy-edges", "1,2,4,8 keV")
CASES = [  # what grows, how each size is written, flags
    ("channels: 64 to 640 of 128²", write_counts, [(64, 128), (640, 128)], ()),
    ("pixels: 1024² to 3240²", write_counts, [(1, 1024), (1, 3240)], ()),
    ("events: 2 to 20 million", write_events, [(2_000_000,), (20_000_000,)], GRID),
]


def tables(draws):
    with TemporaryDirectory() as scratch:

        def denoise(source, method, *flags):
            with TemporaryDirectory(dir=scratch) as output:
                arguments = (source, output, "--direct", "--workers", 1, "--method", method, *flags)
                return cost(LOWCOUNT, "denoise", *arguments)

        write_counts(Path(scratch, "warm.fits"), 4, 64)
        rows = []
        for number, (title, write, sizes, flags) in enumerate(CASES):
            files = [Path(scratch, f"{number}-{index}.fits") for index in range(2)]
            for file, size in zip(files, sizes, strict=True):
                write(file, *size)
            for method in ("nlpca", "auto"):
                denoise(Path(scratch, "warm.fits"), method)
                small, large = (denoise(file, method, "--no-validation", *flags) for file in files)
                rows.append(
                    [
                        title,
                        f"`{method}`",
                        f"{small.seconds:.1f} → {large.seconds:.1f}",
                        f"{large.seconds / small.seconds:.1f}",
                        f"{small.mebibytes:.0f} → {large.mebibytes:.0f}",
                        f"{large.mebibytes / small.mebibytes:.2f}",
                    ]
                )
        yield Table(
            "Ten times the input",
            "Wall time and peak memory of `lowcount denoise --direct --no-validation` with one "
            "worker, on a simulated remnant of 0.1 counts a voxel and on uniform events.",
            ["ten times the", "method", "seconds", "ratio (≤ 12)", "MiB", "ratio (< 2)"],
            rows,
        )
        large = denoise(FOLDER / "real/erosita_1h0707_img.fits.gz", "nlpca", "--workers", 2)
        yield Table(
            "A large plane",
            "The 3240² eROSITA image through `lowcount denoise --direct` with two workers.",
            ["method", "seconds", "MiB (target < 1536)"],
            [["`nlpca`", f"{large.seconds:.0f}", f"{large.mebibytes:.0f}"]],
        )
