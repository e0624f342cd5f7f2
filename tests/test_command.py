import json
import subprocess
import sys

import pandas as pd
import pytest

import buhda_dask

from .helpers import CHANGES, ROOT, finish, start


def test_a_run_does_not_import_what_only_simulations_need():
    script = "import sys, buhda_dask.cli.detect; sys.exit('scipy.stats' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT).returncode == 0


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "buhda_dask", "detect", "--help"]
    ran = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, check=True)
    assert "--min-size" in ran.stdout
    alone = subprocess.run([*command[:3], "-c", "import xarray"], capture_output=True, text=True)
    added = set(ran.stderr.split()) - set(alone.stderr.split())
    assert not {"dask", "distributed", "numba", "scipy", "zarr"} & added


@pytest.mark.slow
def test_the_demo():
    ran = finish(start("demo"))
    assert ran.code == 0, ran.err
    rows = [line.split() for line in ran.out.splitlines()[1:]]
    assert [(row[0], row[-4]) for row in rows] == [("45", "45"), ("110", "110"), ("160", "160")]


def test_the_table_goes_to_stdout_and_the_log_to_stderr(store, buhda):
    ran = buhda("detect", store)
    assert [int(line.split()[0]) for line in ran.out.splitlines()[1:]] == CHANGES
    assert "series: y (48) × x (64)" in ran.err
    assert "pass 1: summarising" in ran.err
    assert len(ran.err.splitlines()) <= 8
    assert "runs on: " in buhda("detect", store, "-v").err
    assert buhda("detect", store, "-q", "--max-changes", 0) == (0, "no changes found\n", "")


def test_options_reach_the_method(store, buhda):
    words = (
        "--method paper --norm l2 --rho 0.2 --c-pm 3 --postprocess 2 --seed 4 --min-size 3 --pca"
    )
    attrs = json.loads(buhda("detect", *words.split(), store, "--thresholds", "9,5", "--json").out)[
        "attributes"
    ]
    expected = {"method": "paper", "norm": "l2", "rho": 0.2, "c_pm": 3, "postprocess": 2, "seed": 4}
    assert attrs.items() >= (expected | {"min_size": 3, "pca": "all", "thresholds": [9, 5]}).items()


@pytest.mark.parametrize("tile", ["32", "y=32,x=32", "32x32"])
def test_tiles(store, buhda, tile):
    changes = json.loads(buhda("detect", store, "--tile", tile, "--json").out)["changes"]
    assert {(c["start_y"], c["start_x"]) for c in changes} == {(0, 0), (0, 32), (32, 0), (32, 32)}


def test_outputs_show_and_status(store, buhda, tmp_path):
    for name in ("r.zarr", "r.nc", "r.csv", "deep/r.json"):
        printed = buhda("detect", store, "-o", name, "--json")
        assert buhda("status", name)[:1] == (0,)
    assert pd.read_csv("r.csv").position.tolist() == CHANGES
    assert (tmp_path / "deep/r.json").read_text() == printed.out
    assert buhda("show", "r.nc", "--json", "--plot", "r.png").positions == CHANGES
    assert (tmp_path / "r.png").read_bytes()[1:4] == b"PNG"
    assert buhda("status", "r.zarr").out.startswith("done: 3 changes")
    assert {p.name for p in tmp_path.iterdir()} == {
        "cube.zarr",
        "deep",
        "r.zarr",
        "r.nc",
        "r.csv",
        "r.png",
    }


def test_a_dry_run_reads_and_writes_nothing(store, buhda, tmp_path):
    (store / "values/c/0/0/0").write_bytes(b"broken")
    ran = buhda("detect", store, "-o", "r.zarr", "--dry-run", "--checkpoint", "ck")
    assert (ran.code, ran.out.splitlines()[0]) == (0, "panel: 80 steps × 3,072 series, 0.94 MiB")
    assert list(tmp_path.iterdir()) == [store]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("detect missing.nc", "missing.nc does not exist"),
        ("detect *.tif", "matches no file"),
        ("detect cube.zarr --dim t", "no dimension 't'"),
        ("detect cube.zarr --rho 2", "rho must"),
        ("detect cube.zarr --rho x", "--rho"),
        ("detect cube.zarr --fast", "--fast"),
        ("detect cube.zarr --postprocess 2", "paper"),
        ("detect cube.zarr --tile big", "--tile"),
        ("detect cube.zarr --sep ;", "for tables"),
        ("detect cube.zarr -o r.doc", "end its name in"),
        ("detect cube.zarr -o r.nii", "affine"),
        ("detect cube.zarr --plot r.doc", ".png"),
        ("detect cube.zarr --detach -o r.zarr", "running cluster"),
        ("detect cube.zarr --workers 2 --scheduler a", "only one"),
        ("detect cube.zarr --memory-limit lots", "--memory-limit"),
        ("status r.zarr", "no job"),
        ("show r.zarr", "does not exist"),
    ],
)
def test_bad_usage_gets_one_line(store, buhda, arguments, cause):
    buhda(*arguments.split()).refused(cause)


def test_a_missing_extra_names_its_install_command(store, buhda, monkeypatch):
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    buhda("detect", store, "-o", "r.nc").refused("pip install 'buhda-dask[netcdf]'")


def test_what_is_never_overwritten(store, buhda, tmp_path):
    (tmp_path / "mine.zarr").mkdir()
    (tmp_path / "mine.zarr/notes").write_text("keep")
    (tmp_path / "link.zarr").symlink_to(store)
    for output in ("cube.zarr", "link.zarr", "cube.zarr/r.zarr"):
        buhda("detect", store, "-o", output, "--overwrite").refused("overwrite the input")
    buhda("detect", store, "-o", "mine.zarr", "--overwrite").refused("not a result")
    assert buhda("detect", store, "-o", "r.zarr").code == 0
    buhda("detect", store, "-o", "r.zarr").refused("--overwrite")
    assert buhda("detect", store, "-o", "r.zarr", "--overwrite", "--max-changes", 1).code == 0
    assert buhda_dask.open_result("r.zarr").sizes["change"] == 1
    assert (tmp_path / "mine.zarr/notes").read_text() == "keep"
