import subprocess
import sys

import pytest

from tests.support.snippets import ROOT


@pytest.fixture(scope="module")
def gauge_port():
    command = [sys.executable, ROOT / "examples/pretend_gauge.py", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as gauge:
        try:
            yield gauge.stdout.readline().split()[-1].rstrip(".")
        finally:
            gauge.kill()
