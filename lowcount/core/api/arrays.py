"""Denoising arrays in memory, by the same plan and to the same numbers as a stored run."""

import sys
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lowcount.core.base.errors import InputError
from lowcount.core.base.threads import in_threads
from lowcount.core.methods.observation import Floats
from lowcount.core.run.execution import Execution
from lowcount.core.tiling.plan import Block, Box
from lowcount.core.tiling.recipe import Recipe
from lowcount.core.tiling.tiles import Maps, TileJob, method_of, plan_for, stitch


def denoise(
    counts: ArrayLike,
    method: str = "auto",
    *,
    exposure: ArrayLike | None = None,
    background: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    seed: int = 0,
    tile: int = Recipe.model_fields["tile"].default,
    workers: int | None = None,
    block_channels: int | None = None,
    **options: Any,
) -> Any:
    """Estimate the expected counts behind a photon-count image or cube.

    The counts are taken as Poisson with mean `exposure * flux + background`.

    Parameters
    ----------
    counts
        Whole numbers, `(y, x)` or `(channel, y, x)`. NaN and masked values count as not observed.
    method
        `auto`, `nlpca`, `nlpca-anscombe`, `msvst`, `nlmpf` or `apc`.
    exposure, background, mask
        Maps of the counts' shape, or `(y, x)` for all channels. Exposure is in any unit,
        background in counts, and the mask is true where a pixel was observed.
    seed
        Seed of every random choice.
    tile
        Planes wider than this many pixels are cut into overlapping tiles.
    workers, block_channels
        Threads (by default one for each processor) and channels in a unit of work. Neither
        changes the result.
    **options
        The method's options; `lowcount methods NAME` lists them.

    Returns
    -------
    float32 expected counts of the same shape, 0 where nothing was observed. A DataArray comes
    back as a DataArray, and its dimensions and those of its maps are taken by name.

    Examples
    --------
    >>> counts = np.random.default_rng(0).poisson(0.5, (64, 64))
    >>> bool(denoise(counts).std() < 0.1 * counts.std())
    True
    """
    asked = {"method": method, "options": options, "seed": seed, "tile": tile}
    recipe = Recipe.parse(asked, "denoise").resolved()
    execution = Execution.parse({"workers": workers, "block_channels": block_channels}, "denoise")
    given = {"exposure": exposure, "background": background, "mask": mask}
    maps = {name: array for name, array in given.items() if array is not None}
    chosen, parsed = method_of(recipe)

    def estimate(arrays: dict[str, Any]) -> Floats:
        layers = _checked(arrays, whole=chosen.takes_counts(parsed))
        return _intensity(layers, recipe, execution).reshape(np.shape(arrays["counts"]))

    # xarray is slow to import, and whoever has a DataArray has imported it already.
    if "xarray" in sys.modules and isinstance(counts, sys.modules["xarray"].DataArray):
        from lowcount.core.api.labelled import in_order, labelled_like

        return labelled_like(counts, estimate(in_order(counts, maps)))
    return estimate({"counts": counts, **maps})


def _checked(arrays: dict[str, Any], *, whole: bool) -> dict[str, NDArray[Any]]:
    """The arrays as `(channel, y, x)` layers, with every missing value moved into the mask."""
    shape = _numbers("counts", arrays["counts"]).shape
    if len(shape) not in (2, 3):
        raise InputError(f"counts: the shape {shape} is neither (y, x) nor (channel, y, x)")
    cube_shape = (1, *shape)[-3:]
    layers, masks = {}, []
    for name, given in arrays.items():
        array = _numbers(name, given)
        if array.shape not in ((), shape, cube_shape, shape[-2:], (1, *shape[-2:])):
            raise InputError(f"{name}: the shape {array.shape} does not fit the counts' {shape}")
        missing = np.ma.getmask(given)
        if array.dtype.kind == "f":
            missing = missing | np.isnan(array)
        if missing.any():
            array = np.where(missing, 0, array)
            masks.append(~missing)
        _check_values(name, array, whole=whole)
        if name == "mask":
            masks.append(array != 0)
        else:
            layers[name] = array
    if masks:
        layers["mask"] = np.logical_and.reduce(np.broadcast_arrays(*masks))
    return {name: np.broadcast_to(array, cube_shape) for name, array in layers.items()}


def _numbers(name: str, given: Any) -> NDArray[Any]:
    try:
        array = np.asarray(given)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: not an array of numbers ({error})") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name}: holds {array.dtype}, not real numbers")
    return array


def _check_values(name: str, array: NDArray[Any], *, whole: bool) -> None:
    if not array.size:
        return
    low, high = float(array.min()), float(array.max())
    if max(-low, high) > float(np.finfo(np.float32).max):
        raise InputError(f"{name}: holds infinite or huge values")
    if name == "counts" and not whole:
        return
    if low < 0:
        raise InputError(f"{name}: holds negative values, down to {low:g}")
    if name == "counts" and array.dtype.kind == "f" and (array != np.rint(array)).any():
        raise InputError(
            "counts: holds fractional values, so these are not photon counts; "
            "give the raw counts, with exposure= and background="
        )


def _intensity(layers: dict[str, NDArray[Any]], recipe: Recipe, execution: Execution) -> Floats:
    intensity: Floats = np.zeros(layers["counts"].shape, np.float32)
    if not intensity.size:
        return intensity
    plan = plan_for(recipe, intensity.shape, execution.block_channels)
    peak = float(np.float32(layers["exposure"].max())) if "exposure" in layers else 1.0

    def read(channels: range, box: Box) -> dict[str, NDArray[Any]]:
        index = (slice(channels.start, channels.stop), *box.index())
        return {name: array[index] for name, array in layers.items()}

    jobs = [TileJob.of(recipe, plan, tile, read, peak) for tile in plan.tiles]
    prepared = list(in_threads(TileJob.prepare, jobs, execution.workers))

    def piece(block: Block) -> Maps:
        tile = block.tile
        return jobs[tile].estimate(block.channels, prepared[tile], plan.piece(tile))[0]

    # With the tiles of a run of channels next to each other, only their pieces are held.
    blocks = sorted(plan.blocks, key=lambda block: block.start)
    pieces: list[Maps] = []
    for block, maps in zip(blocks, in_threads(piece, blocks, execution.workers), strict=True):
        pieces.append(maps)
        if len(pieces) == len(plan.tiles):
            for tile in plan.tiles:
                index = (slice(block.start, block.stop), *plan.core(tile).index())
                intensity[index] = stitch(plan, tile, pieces.__getitem__)["intensity"]
            pieces.clear()
    return intensity
