import itertools
import shutil

import numpy as np
import pytest

from lowcount import InputError
from lowcount.core.run.commit import commit
from lowcount.core.run.start import start
from lowcount.core.run.work import pending, perform
from lowcount.core.store.objects import LocalObjects, Objects
from lowcount.core.store.seal import find_damage
from tests.scenes import cube_counts, cube_file, npy_file, opened, request_for, run


@pytest.fixture
def old(tmp_path):
    return cube_file(tmp_path / "old.fits", channels=3)


@pytest.fixture
def new(tmp_path):
    return npy_file(tmp_path / "new.npy", cube_counts(2, 24, seed=1))


def work_through(run):
    for stage in pending(run):
        for step in stage.steps:
            perform(run, step)


def test_overwrite_leaves_the_new_result_and_the_users_files_only(tmp_path, place, old, new):
    run(old, place)
    objects = Objects.at(place)
    objects.create("notes.txt", b"mine")
    replaced, fresh = run(new, place, overwrite=True), run(new, tmp_path / "fresh")
    np.testing.assert_array_equal(replaced.intensity, fresh.intensity)
    assert sorted(objects.list_keys()) == sorted(
        [*Objects.at(tmp_path / "fresh").list_keys(), "notes.txt"]
    )
    assert not find_damage(objects)[1]


def test_the_old_result_opens_until_the_new_one_is_whole(place, old, new):
    before = run(old, place)
    replacement = start(request_for(new, place, overwrite=True))
    work_through(replacement)
    assert opened(place).identical(before)
    commit(replacement)
    assert opened(place).counts.shape == (2, 24, 24)


def test_a_run_that_was_overwritten_cannot_write_into_the_new_result(tmp_path, place, old, new):
    outrun = start(request_for(old, place))
    steps = [step for stage in pending(outrun) for step in stage.steps]
    for step in steps[:2]:
        perform(outrun, step)
    replaced = run(new, place, overwrite=True)
    for late in (lambda: perform(outrun, steps[2]), lambda: commit(outrun)):
        with pytest.raises(InputError, match="another run has taken over"):
            late()
    np.testing.assert_array_equal(replaced.intensity, run(new, tmp_path / "fresh").intensity)
    assert not find_damage(Objects.at(place))[1]


class Killed(BaseException):
    pass


def test_a_kill_at_any_write_of_the_swap_loses_neither_result(tmp_path, old, new, monkeypatch):
    place, ready = tmp_path / "out", tmp_path / "ready"
    before, after = run(old, place), run(new, tmp_path / "fresh")
    replacement = start(request_for(new, place, overwrite=True))
    work_through(replacement)
    shutil.copytree(place, ready)

    def dying(method, calls, last):
        def wrapper(*arguments, **options):
            if next(calls) >= last:
                raise Killed
            return method(*arguments, **options)

        return wrapper

    unopened = 0
    for last in itertools.count(0, 2):
        shutil.rmtree(place)
        shutil.copytree(ready, place)
        with monkeypatch.context() as patch:
            calls = itertools.count()
            for name in ("_write", "_copy", "remove", "clear"):
                patch.setattr(LocalObjects, name, dying(getattr(LocalObjects, name), calls, last))
            try:
                commit(replacement)
                break
            except Killed:
                pass
        if (place / "zarr.json").exists():
            assert not find_damage(Objects.at(place))[1]
        else:
            unopened += 1
            assert opened(place / "_lowcount/previous").identical(before)
        np.testing.assert_array_equal(run(new, place, overwrite=True).intensity, after.intensity)
        assert sorted(Objects.at(place).list_keys()) == sorted(
            Objects.at(tmp_path / "fresh").list_keys()
        )
    assert unopened
