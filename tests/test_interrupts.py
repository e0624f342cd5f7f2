"""A signal stops the command, wherever it lands."""

import signal
import subprocess
import sys

import pytest

from buhda_dask.io.writers import write_file

from .helpers import ROOT, slow

SCRIPT = """
import logging, signal, sys, time
from buhda_dask.cli import main as cli

class InFinaliser:
    def __init__(self, signals):
        self.signals = signals

    def __del__(self):
        for _ in range(self.signals):
            signal.raise_signal(signal.SIGINT)

def blocked():
    signal.raise_signal(signal.SIGTERM)
    time.sleep(1000)

def strike(record):
    if record.getMessage().startswith("pass 2:"):
        {blow}
    return True

signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
logging.getLogger("buhda_dask").addFilter(strike)
cli.main(sys.argv[1:])
"""


@pytest.mark.parametrize("blow", ["InFinaliser(1)", slow("InFinaliser(2)"), slow("blocked()")])
def test_a_signal_is_never_lost(store, buhda, tmp_path, blow):
    output = tmp_path / "r.zarr"
    command = [sys.executable, "-c", SCRIPT.format(blow=blow), "detect", store, "-o", output]
    ran = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=300)
    assert (ran.returncode, "Traceback" in ran.stderr) == (1, False), ran.stderr
    assert buhda("status", output).out.startswith("failed: interrupted")
    assert {path.name for path in tmp_path.iterdir()} == {"cube.zarr", "r.zarr.status.json"}


def test_a_signal_just_before_the_end_leaves_the_earlier_output(
    store, buhda, tmp_path, monkeypatch
):
    def struck(*args):
        write_file(*args)
        signal.raise_signal(signal.SIGTERM)

    (tmp_path / "r.csv").write_text("earlier")
    monkeypatch.setattr("buhda_dask.jobs.output.write_file", struck)
    ran = buhda("detect", store, "-o", "r.csv", "--overwrite")
    assert (ran.code, ran.err.splitlines()[-1]) == (1, "buhda: error: interrupted")
    assert (tmp_path / "r.csv").read_text() == "earlier"
