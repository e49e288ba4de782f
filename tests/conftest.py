import os
import tempfile

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def private_runtime(monkeypatch):
    """Each test's cells are invisible to other tests, and to the user's own."""
    with tempfile.TemporaryDirectory(prefix="ulna-test-") as folder:
        monkeypatch.setenv("ULNA_RUNTIME", folder)
        yield folder


def pytest_sessionfinish(session):
    """CI has every tool, so a test that is skipped there has gone missing."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("ULNA_NO_SKIPS") and reporter and reporter.stats.get("skipped"):
        reporter.write_line("\nTests were skipped, and ULNA_NO_SKIPS makes that a failure.")
        session.exitstatus = session.exitstatus or pytest.ExitCode.TESTS_FAILED
