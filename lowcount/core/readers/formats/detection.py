"""Telling the format of a file from its content."""

from functools import partial
from typing import NoReturn

from lowcount.core.base.errors import InputError
from lowcount.core.readers.files import Content
from lowcount.core.readers.formats import matlab, numpy_files
from lowcount.core.readers.grid.raster import Member
from lowcount.core.readers.regions.text import is_text, parse_regions


def members_of(content: Content, *, regions: bool) -> tuple[str, list[Member]]:
    """The name of the format, and what the file holds. Text is read only if `regions` will do."""
    head = content.read(0, matlab.HEADER)
    if head.startswith(b"SIMPLE  ="):
        from lowcount.core.readers.fits.members import fits_members

        return "FITS", [member for member in fits_members(content) if regions or not member.regions]
    if head.startswith(numpy_files.NPY_MAGIC):
        return ".npy", numpy_files.npy_members(content)
    if head.startswith(numpy_files.NPZ_MAGIC):
        return ".npz", numpy_files.npz_members(content)
    if matlab.is_matlab(head):
        return "MATLAB", matlab.matlab_members(content)
    if regions and is_text(head):
        most = content.reading.options.max_header_bytes
        text = content.read(0, most + 1)
        content.reading.limit(content.name, "max_header_bytes", len(text), "bytes of regions")
        parse = partial(parse_regions, content.name, text)
        return "text", [Member("0", (), partial(_refuse, content), regions=parse, note="regions")]
    return _refuse(content)


def _refuse(content: Content, _: int | None = None) -> NoReturn:
    head, hint = content.read(0, matlab.HEADER), ""
    if head.lstrip().startswith(b"<"):
        hint = "; it looks like a web page, so its download may have failed"
    elif head.startswith((b"BZh", b"\xfd7zXZ", b"\x1f\x9d", b"\x28\xb5\x2f\xfd")):
        hint = "; it is compressed with something other than gzip, so expand it first"
    raise InputError(f"{content.name}: is not a FITS, .npy, .npz or .mat file{hint}")
