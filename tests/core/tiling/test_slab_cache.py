import numpy as np
import pytest

from lowcount.core.methods.observation import Cube, Observation
from lowcount.core.tiling import slab_cache


@pytest.mark.parametrize(("budget", "reads"), [(1 << 20, 4), (1, 7)])
def test_slabs_come_back_the_same_and_from_memory_within_the_budget(monkeypatch, budget, reads):
    monkeypatch.setattr(slab_cache, "BUDGET", budget)
    rng = np.random.default_rng(0)
    whole = Observation(rng.integers(-1, 2, (4, 5, 6)).astype("f4"), rng.random((4, 5, 6), "f4"))
    asked = []
    cube = slab_cache.cached(Cube((4, 5, 6), lambda a, b: asked.append(a) or whole[a:b]))
    for channel in [0, 1, 2, 3] * 2:
        slab = cube.read(channel, channel + 1)
        np.testing.assert_array_equal(slab.counts[0], whole.counts[channel])
        np.testing.assert_array_equal(slab.exposure[0], whole.exposure[channel])
    assert len(asked) == reads


@pytest.mark.parametrize(("voxels", "reads"), [(60, [0, 2, 0]), (30, [0, 0, 2, 0])])
def test_the_latest_slab_is_kept_unless_it_is_large(monkeypatch, voxels, reads):
    monkeypatch.setattr(slab_cache, "SLAB_VOXELS", voxels)
    whole, asked = Observation(np.arange(120, dtype="f4").reshape(4, 5, 6)), []
    cube = slab_cache.with_latest(Cube((4, 5, 6), lambda a, b: asked.append(a) or whole[a:b]))
    for start in (0, 0, 2, 0):
        np.testing.assert_array_equal(cube.read(start, start + 2).counts, whole.counts[start:][:2])
    assert asked == reads
