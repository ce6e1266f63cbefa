"""The version of the stored format, and the keys of its fixed objects."""

FORMAT = 2  # the newest. A dataset takes the oldest that holds it

ROOT = "zarr.json"  # written last: without it the dataset does not open
PRIVATE = "_lowcount"
CLAIM = f"{PRIVATE}/zarr.json"  # an empty group, so that Zarr tools walk past the folder
CHECKSUMS = f"{PRIVATE}/checksums.json"
WORK = f"{PRIVATE}/work"  # receipts and intermediate results of an unfinished run
NEXT = f"{PRIVATE}/next"  # where a result that is to replace this one is built
PREVIOUS = f"{PRIVATE}/previous"  # the old result, while the new one is moved in
REPLACEMENT = f"{PRIVATE}/replacement.json"
LOCK = f"{PRIVATE}/lock"  # on a disk, while a run claims or commits
TICKETS = f"{PRIVATE}/tickets"  # likewise, on an object store
