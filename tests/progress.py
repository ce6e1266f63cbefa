"""A line that says how far the tests are. pytest's dots say nothing of a test that takes long."""

import threading
import time

import pytest

SECONDS = 15


class Progress:
    """A pytest plugin for the process that reports on workers."""

    def __init__(self, config):
        self._config, self._begun, self._ended = config, time.monotonic(), threading.Event()
        self._total, self._done, self._failed, self._running = 0, 0, set(), {}

    def pytest_sessionstart(self):
        threading.Thread(target=self._report, daemon=True).start()

    def pytest_xdist_node_collection_finished(self, ids):
        self._total = len(ids)

    def pytest_runtest_logstart(self, nodeid):
        self._running[nodeid] = time.monotonic()

    def pytest_runtest_logreport(self, report):
        if report.failed and report.nodeid not in self._failed:
            self._failed.add(report.nodeid)
            self._write(f"FAILED {report.nodeid}")

    def pytest_runtest_logfinish(self, nodeid):
        self._done += 1
        self._running.pop(nodeid, None)

    @pytest.hookimpl(wrapper=True)
    def pytest_report_teststatus(self):
        category, _, word = yield
        return category, "", word  # no dot

    def pytest_sessionfinish(self):
        self._ended.set()

    def _report(self):
        while not (self._ended.wait(SECONDS) or 0 < self._total == self._done):
            minutes, seconds = divmod(round(time.monotonic() - self._begun), 60)
            state = "collecting"
            if self._total:
                state = f"{self._done} of {self._total} tests ({self._done / self._total:.0%})"
                state += f", {len(self._failed)} failed" * bool(self._failed)
            if longest := next(iter(self._running.copy()), None):
                state += f"; now {longest.partition('[')[0].removeprefix('tests/')}"
            self._write(f"{minutes}:{seconds:02}  {state}")

    def _write(self, line):
        terminal = self._config.pluginmanager.get_plugin("terminalreporter")
        terminal.write_line(line)
        terminal.flush()
