import inspect

import numpy as np
import pytest

import lowcount
from lowcount.core.readers.options import ReadOptions


def test_read_names_every_option_with_its_default():
    parameters = inspect.signature(lowcount.read).parameters
    for name, field in ReadOptions.model_fields.items():
        assert parameters[name].default == field.default
        assert name in lowcount.read.__doc__


@pytest.mark.parametrize("name", ReadOptions.model_fields)
def test_read_passes_on_every_option(name):
    with pytest.raises(lowcount.InputError, match=f"{name}="):
        lowcount.read("a.npy", **{name: object()})


def test_a_misspelt_option_is_refused_with_the_nearest(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((4, 4)))
    with pytest.raises(lowcount.InputError, match="did you mean 'bin_pixels'"):
        lowcount.read(tmp_path / "a.npy", bin_pixel=2)
