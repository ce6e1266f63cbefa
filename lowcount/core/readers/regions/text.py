"""The text of a region file, in the syntax of DS9 or of CIAO.

The package `regions` reads neither CIAO's syntax nor physical coordinates, and passes over a
line that it does not understand, which here would leave a source in the data unnoticed.
"""

import codecs
import re
from dataclasses import replace

from lowcount.core.base.errors import InputError
from lowcount.core.readers.grid.frames import EQUATORIAL, GALACTIC
from lowcount.core.readers.regions.shapes import (
    IMAGE,
    NO_AREA,
    OWN_SKY,
    PHYSICAL,
    Regions,
    Shape,
    System,
    shape_of,
)

_SYSTEMS: dict[str, System] = {
    **{name: name for name in (IMAGE, PHYSICAL, OWN_SKY)},
    **dict.fromkeys(("icrs", "fk5", "j2000"), EQUATORIAL),
    **dict.fromkeys(("fk4", "b1950"), ("RA", "FK4", 1950.0)),
    "galactic": GALACTIC,
    "ecliptic": ("ELON", "ICRS", None),
}
_OTHER_SYSTEMS = re.compile(r"linear|amplifier|detector|wcs[a-z0]|tile \d+")
_TERM = re.compile(r"([-+*&|! ]*+)([a-z]++) ?\(([^()]*+)\)")
_WITHOUT_BRACKETS = re.compile(r"([-+! ]*+)([a-z]++) ([-+\d.][^()]*+)")
_MARKER = re.compile(r"^([-+]?)[a-z]++ (?=point)")  # DS9's "diamond point 1 2"
_LABEL = re.compile(r"""\{[^{}]*+\}|= ?"[^"]*+"|= ?'[^']*+'""")
_UTF16 = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


def is_text(head: bytes) -> bool:
    return head.startswith(_UTF16) or not re.search(rb"[\0-\x08\x0e-\x1f]|^\s*<", head)


def parse_regions(name: str, data: bytes) -> Regions:
    text = data.decode("utf-16" if data.startswith(_UTF16) else "utf-8-sig", errors="replace")
    regions = Regions([], [])
    system: System = PHYSICAL  # in both programs, until the file names another
    for number, line in enumerate(re.split(r"\r\n?|\n", text.lower()), 1):
        try:
            for statement, included in _statements(" ".join(line.split())):
                word, _, rest = statement.partition(" ")
                if word in _SYSTEMS:
                    system, statement = _SYSTEMS[word], rest
                if _OTHER_SYSTEMS.fullmatch(statement):
                    raise ValueError(f"{statement} coordinates are not read")
                if statement and word != "global":
                    _add(regions, statement, system, included)
        except ValueError as error:
            raise InputError(
                f"{name}: line {number} is not a DS9 or CIAO region: {error}"
            ) from None
    return regions


def _statements(line: str) -> list[tuple[str, bool]]:
    """Those of a line, each with what its properties say of whether it is included."""
    found: list[tuple[str, bool]] = []
    for piece in _LABEL.sub("", line).split(";"):
        statement, mark, properties = piece.partition("#")
        if mark and not re.search(r"\d", statement):  # a comment, which runs to the end of the line
            return [*found, (statement.strip(), True)]
        found.append((statement.strip(), not re.search(r"\binclude ?= ?0", properties)))
    return found


def _add(regions: Regions, statement: str, system: System, included: bool) -> None:
    """Add shapes that `+` or `|` unite, `*` or `&` intersect, and `-` or `!` negate."""
    statement = _MARKER.sub(r"\1", statement.rstrip("| "))  # `||` joins DS9's composites
    if bare := _WITHOUT_BRACKETS.fullmatch(statement):
        statement = f"{bare[1]}{bare[2]}({bare[3]})"
    groups: list[list[Shape]] = []
    at = 0
    while at < len(statement):
        if not (term := _TERM.match(statement, at)):
            raise ValueError(f"{statement[at : at + 30].strip()!r} is not a shape")
        at, signs = term.end(), term[1]
        if term[2] not in NO_AREA:
            shape = shape_of(term[2], re.findall(r"[^ ,]+", term[3]), system)
            if not groups or re.search("[+|]", signs) or not signs.strip():
                groups.append([])
            groups[-1].append(replace(shape, negated=bool(re.search("[-!]", signs))))
    for group in groups:
        if all(shape.negated for shape in group):
            regions.excluded.extend([replace(shape, negated=False)] for shape in group)
        else:
            (regions.included if included else regions.excluded).append(group)
