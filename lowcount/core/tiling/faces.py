"""The twelve faces of HEALPix as square grids (Górski et al. 2005, ApJ 622, 759).

Faces 0 to 3 are northern, 4 to 7 equatorial and 8 to 11 southern. On each, x runs from the
southern corner to the north-east and y to the north-west. A cell's NESTED number is its face
followed by the interleaved bits of y and x, so an aligned square is a run of numbers.
"""

import numpy as np
from numpy.typing import NDArray

Numbers = NDArray[np.int64]

FACES = 12
NOWHERE = -1

# What lies beyond a face, by the side (-1, 0 or 1) in x and in y: the band of the face there, how
# many faces further east it is in that band, and its quarter turns. At the two corners that are
# left out only three faces meet.
_NORTH, _EQUATOR, _SOUTH = range(3)
_BEYOND = {
    _NORTH: {
        **{(1, 0): (_NORTH, 1, 1), (1, 1): (_NORTH, 2, 2), (0, 1): (_NORTH, -1, 3)},
        **{(-1, 0): (_EQUATOR, 0, 0), (-1, -1): (_SOUTH, 0, 0), (0, -1): (_EQUATOR, 1, 0)},
    },
    _EQUATOR: {
        **{(1, 0): (_NORTH, 0, 0), (1, -1): (_EQUATOR, 1, 0), (0, -1): (_SOUTH, 0, 0)},
        **{(0, 1): (_NORTH, -1, 0), (-1, 1): (_EQUATOR, -1, 0), (-1, 0): (_SOUTH, -1, 0)},
    },
    _SOUTH: {
        **{(1, 0): (_EQUATOR, 1, 0), (1, 1): (_NORTH, 0, 0), (0, 1): (_EQUATOR, 0, 0)},
        **{(-1, 0): (_SOUTH, -1, 1), (-1, -1): (_SOUTH, 2, 2), (0, -1): (_SOUTH, 1, 3)},
    },
}


def cells_around(level: int, face: int, rows: range, columns: range) -> Numbers:
    """The NESTED numbers on a face's grid, which is continued for up to one face on each side.

    No cell appears twice, so a corner where only three faces meet leaves a quadrant of NOWHERE.
    """
    side, (band, east) = 1 << level, divmod(face, 4)
    cells = np.full((len(rows), len(columns)), NOWHERE, np.int64)
    (up, y), (right, x) = (np.divmod(np.array(span, np.int64), side) for span in (rows, columns))
    for (across, down), (other, step, turns) in (_BEYOND[band] | {(0, 0): (band, 0, 0)}).items():
        u, v = x[right == across][None], y[up == down][:, None]
        for _ in range(turns):
            u, v = v, side - 1 - u
        first = (4 * other + (east + step) % 4) << 2 * level
        cells[np.ix_(up == down, right == across)] = first + _spread(u) + 2 * _spread(v)
    return cells


def position(level: int, cell: int) -> tuple[int, int, int]:
    """The face, y and x of a NESTED number."""
    y, x = (sum((cell >> 2 * bit + odd & 1) << bit for bit in range(level)) for odd in (1, 0))
    return cell >> 2 * level, y, x


def net(level: int) -> Numbers:
    """The sphere cut between its polar faces and laid flat, as a staircase amid NOWHERE."""
    side = 1 << level
    cells = np.full((5, side, 5, side), NOWHERE, np.int64)
    for face in range(FACES):
        band, east = divmod(face, 4)
        place = np.s_[4 - east - (band == _SOUTH), :, east + (band == _NORTH), :]
        cells[place] = cells_around(level, face, range(side), range(side))
    return cells.reshape(5 * side, 5 * side)


def _spread(numbers: Numbers) -> Numbers:
    """With a 0 put before each bit."""
    spread = np.zeros_like(numbers)
    for bit in range(int(numbers.max(initial=0)).bit_length()):
        spread |= (numbers >> bit & 1) << 2 * bit
    return spread
