"""What reaches the terminal besides lowcount's own lines."""

import asyncio
import gc

import pytest

from lowcount.cli.console import showing_log


@pytest.mark.parametrize(("error", "shown"), [(ConnectionResetError, False), (ValueError, True)])
def test_an_orphaned_task_is_reported_unless_it_lost_its_connection(error, shown, caplog):
    async def fail():
        raise error("in an orphan")

    async def orphan():
        await asyncio.wait([asyncio.create_task(fail())])

    with showing_log("denoise"):
        asyncio.run(orphan())
        gc.collect()
    assert ("in an orphan" in caplog.text) == shown
