"""Telling maps from observations by their names, and finding which belongs to which."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from lowcount.core.run.survey_options import SurveyOptions

# Words that say what kind of file it is, and not which observation it belongs to.
_KINDS = frozenset(
    "counts count cnts cts img image evt evts evt2 events event cl sk cube ccube cmap map "  # noqa: SIM905
    "fits fit fts ftz fz gz bz2 xz zip npy npz mat zarr "
    "tif tiff h5 hdf5 hdf nxs nx nc hspy".split()
)

# In names of fixed-width fields, as XMM-Newton's pipeline writes them, digits end a word.
_FIELD = re.compile(r"(?<=\d)(IMAGE_|EXPMAP|BKGMAP)(?=\d)")

Key = tuple[str, tuple[str, ...]]


@dataclass
class Pairing:
    observations: dict[str, dict[str, list[str]]] = field(default_factory=dict)
    """For each observation and role, the maps that fit. More than one is ambiguous."""
    unpaired: list[str] = field(default_factory=list)


def pair(names: Iterable[str], options: SurveyOptions) -> Pairing:
    """Sort relative paths into observations and their maps.

    A map belongs to the observations in its folder whose names have the same words. A map with
    no words of its own, such as `exposure.fits`, serves those of its folder that have no other.
    """
    patterns = [
        (role, _compile(pattern.strip()))
        for role in ("psf", "exposure", "background", "mask")
        for pattern in getattr(options, f"{role}_pattern").split(",")
        if pattern.strip()
    ]
    maps: dict[str, dict[Key, list[str]]] = defaultdict(lambda: defaultdict(list))
    keys: dict[str, Key] = {}
    for name in names:
        folder, _, file = name.rpartition("/")
        file = _FIELD.sub(r"_\1_", file)
        for role, pattern in patterns:
            if match := pattern.fullmatch(file):
                maps[role][folder, _words(" ".join(match.groups()))].append(name)
                break
        else:
            keys[name] = folder, _words(file)
    pairing = Pairing()
    for name, key in keys.items():
        found = {role: of.get(key) or of.get((key[0], ())) for role, of in maps.items()}
        pairing.observations[name] = {role: files for role, files in found.items() if files}
    used = {file for of in pairing.observations.values() for files in of.values() for file in files}
    every = (file for of in maps.values() for files in of.values() for file in files)
    pairing.unpaired = sorted(set(every) - used)
    return pairing


def _compile(pattern: str) -> re.Pattern[str]:
    """A `*` stands for whole words, so `*exp*` matches `a_exp.fits` and not `a_exp1_evt.fits`."""
    between_words = r"(?:(?<![^\W_])|(?![^\W_]))"
    literals = map(re.escape, pattern.split("*"))
    return re.compile(f"{between_words}(.*?){between_words}".join(literals), re.IGNORECASE)


def _words(text: str) -> tuple[str, ...]:
    # A sign before a digit is kept: G1.9+0.3 and G1.9-0.3 are different places.
    words = re.findall(r"(?:(?<=\d)[+-](?=\d))?[^\W_]+", text.lower())
    return tuple(word for word in words if word not in _KINDS)
