"""`buhda demo`."""

import os
import sys
import tempfile

import pandas as pd

from .._detect import detect
from .._errors import RunError
from .._simulate import simulate
from ..io.opening import open_panel
from ..jobs.connect import local_cluster
from ..results.tables import table_of
from ..results.view import View
from . import console


def demo() -> None:
    """Segment a simulated store on a local cluster, and print what was made and what was found."""
    console.set_up(quiet=True)
    cube = simulate(
        shape=(200, 256, 256),
        changes=[45, 110, 160],
        size=[0.2, 4, -1],
        share=[1, 0.0001, 0.01],
        chunks={"y": 64, "x": 128},
    )
    with tempfile.TemporaryDirectory(prefix="buhda-") as folder:
        _say("Starting a local cluster of two workers")
        with local_cluster(2, None, folder):
            path = os.path.join(folder, "cube.zarr")
            _say("Writing a simulated cube of 200 dates × 256 × 256 pixels to zarr")
            cube.to_zarr(path, consolidated=False)
            _say("Segmenting it (the first run also compiles the kernels, for up to a minute)")
            found = table_of(View(detect(open_panel(path))))
    truth = pd.DataFrame(
        {"true": cube.attrs["positions"], "what": ["+0.2 everywhere", "+4 in 9 pixels", "-1 in 1%"]}
    )
    table = pd.concat([truth, found[["position", "time_after", "kind", "strength"]]], axis=1)
    print(console.as_text(table.rename(columns={"position": "found"})))
    if len(found) != len(truth):
        raise RunError("the demo found other changes than it made: this installation is faulty")


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
