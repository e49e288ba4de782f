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
