"""How the hot loops are compiled, and the exponential that they share."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

FunctionT = TypeVar("FunctionT", bound=Callable[..., Any])

# Reordering and fusing let loops vectorise. NaN and infinity keep their meaning.
_FLAGS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
}


class _Notice(event.Listener):
    """Says once why a first run is slow. Loading a kernel from the cache is no such event."""

    given = False

    def on_start(self, compilation: Any) -> None:
        module = str(compilation.data["dispatcher"].py_func.__module__)
        if not self.given and module.startswith("lowcount."):
            self.given = True
            logging.getLogger(__name__).info("Compiling kernels, which later runs will reuse")

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Notice())


def kernel(function: FunctionT) -> FunctionT:
    """Compile `function` on first use, without the GIL, and cache it where the disk allows."""
    try:
        return cast(FunctionT, numba.njit(cache=True, **_FLAGS)(function))
    except RuntimeError:  # neither the package nor the user's cache folder is writable
        return cast(FunctionT, numba.njit(**_FLAGS)(function))


def inlined(function: FunctionT) -> FunctionT:
    """Compile `function` into each kernel that calls it."""
    return cast(FunctionT, numba.njit(forceinline=True, **_FLAGS)(function))


@inlined
def fast_exp(x: np.float32) -> np.float32:
    """exp(x) to 1e-5 in a form that vectorises, with x clipped to ±80."""
    power = min(max(x, np.float32(-80)), np.float32(80)) * np.float32(1.442695041)
    whole = np.floor(power)
    f = power - whole
    # The minimax polynomial of 2**f on [0, 1).
    p = np.float32(0.05201146) + f * np.float32(0.01353417)
    p = np.float32(0.24144275) + f * p
    p = np.float32(0.69300383) + f * p
    p = np.float32(1.00000259) + f * p
    return p * np.int32((np.int32(whole) + np.int32(127)) << np.int32(23)).view(np.float32)
