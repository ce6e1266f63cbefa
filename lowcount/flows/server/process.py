"""The process of the embedded server. Prefect is not imported here, so that it can start at once.

Prefect's own temporary server outlives a killed parent, gives up on a slow first start, races
with other first starts on the database, and is stopped before the last logs have reached it.
"""

import atexit
import os
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile

from lowcount.core.base.errors import ProcessingError

_FLUSH_SECONDS = 10  # the longest that the last logs and events may delay the exit


class ServerProcess:
    """Starts in the background on `launch`, and ends with this process."""

    def __init__(self) -> None:
        self.url: str | None = None
        """Known once `wait` has returned."""
        self._process: subprocess.Popen[bytes] | None = None

    def launch(self, settings: Mapping[str, str]) -> None:
        """Start it with these variables of Prefect's, unless it is started."""
        if self._process:
            return
        self._errors = TemporaryFile()  # noqa: SIM115  closed by `_stop`
        self._process = subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).with_name("script.py"))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._errors,
            env={**os.environ, **settings},
            start_new_session=True,  # so that Ctrl-C leaves it up to record the interruption
        )
        atexit.register(self._stop, self._process)

    def wait(self) -> str:
        """The address of its API, once it answers."""
        assert self._process is not None
        assert self._process.stdout is not None
        self.url = self.url or self._process.stdout.readline().decode().strip()
        if not self.url:
            self._errors.seek(0)
            cause = self._errors.read().decode(errors="replace").strip().rpartition("\n")[2]
            raise ProcessingError(
                f"the embedded Prefect server did not start: {cause}; "
                "set PREFECT_HOME to a new folder, or use --direct"
            )
        return self.url

    def _stop(self, process: subprocess.Popen[bytes]) -> None:
        with suppress(KeyboardInterrupt), self._errors:  # it ends with this process in any case
            if self.url:
                from prefect.events.worker import EventsWorker
                from prefect.logging.handlers import APILogWorker

                APILogWorker.drain_all(_FLUSH_SECONDS)
                EventsWorker.drain_all(_FLUSH_SECONDS)
            else:
                process.kill()
            process.communicate()  # closes its standard input, which ends it


SERVER = ServerProcess()


def launch_early() -> None:
    """Start the server beside a command's own imports, unless the environment names another.

    Where only a profile does, the server finds that out for itself and leaves.
    """
    if not os.environ.get("PREFECT_API_URL"):
        SERVER.launch({})
