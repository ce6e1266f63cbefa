"""The last step: seal the dataset, put it in its place, and export it if that was asked."""

import logging

from lowcount.core.base.errors import LowcountError
from lowcount.core.base.locations import redact
from lowcount.core.base.store_keys import WORK
from lowcount.core.run.assembly import assemble
from lowcount.core.run.workspace import Run
from lowcount.core.store.objects import Objects
from lowcount.core.store.replacement import discard, replace_with
from lowcount.core.store.results import committed_provenance, export, read_provenance, summary

log = logging.getLogger(__name__)


def commit(run: Run, flow_run_id: str | None = None) -> dict[str, str]:
    """Make the result open, and return its summary. Until then none shows, or the old one."""
    if not run.is_finished():
        with run.unless_finished():
            assemble(run, flow_run_id)
    run.objects.clear(WORK)
    objects, facts = Objects.at(run.destination), {}
    if run.stage:
        replace_with(objects, run.stage)
    try:
        facts = summary((read_provenance if run.fits else committed_provenance)(run.destination))
        if run.fits:
            export(run.destination, run.fits, overwrite=True)  # `start` has checked what is there
    except LowcountError:
        if not run.is_exported():  # by a twin, which then took the folder away
            raise
    if run.fits:
        discard(objects)
    log.info("Wrote %s", redact(run.fits or run.destination))
    for label, fact in facts.items():
        log.info("  %s: %s", label, fact)
    return facts
