"""The code of the README, the docs and the examples runs; and the layers keep apart."""

import ast
import doctest
import graphlib
import importlib
import re
import runpy
import subprocess
import sys

import pytest
from matplotlib import pyplot

import buhda_dask

from .helpers import ROOT, slow

PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    ROOT / "cluster/README.md",
    *sorted(ROOT.glob("docs/*.md")),
]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)


def run(script, folder, *arguments):
    command = [sys.executable, script, *map(str, arguments)]
    ran = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    return ran.stdout


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_code_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch, capsys):
    (tmp_path / "page.py").write_text(code := "\n".join(blocks(page, "python")))
    if "__main__" in code:  # it starts workers, which import the script
        printed = run("page.py", tmp_path)
    else:
        monkeypatch.chdir(tmp_path)
        runpy.run_path("page.py")
        pyplot.close("all")
        printed = capsys.readouterr().out
    for shown in blocks(page, "text"):
        assert shown.split() == printed.split()


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize(
    ("name", "files", "expected"),
    [
        slow("london_prices", ["london_hpi.csv"], "2008-"),
        slow("sentinel2_clearings", ["s2_romania_10m.nc"], "pixels_cleared"),
        slow("fmri_mask", ["haxby_slice_bold.nii.gz", "haxby_slice_mask.nii.gz"], " 121 "),
    ],
)
def test_examples(name, files, expected, shared, tmp_path):
    paths = [shared / "data" / file for file in files]
    assert expected in run(ROOT / f"examples/{name}.py", tmp_path, *paths)
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_example_of_a_large_cube(tmp_path):
    run(ROOT / "examples/larger_than_memory.py", tmp_path, "cube.zarr", 160)
    assert buhda_dask.open_result(tmp_path / "changes.zarr").position.values.tolist() == [
        75,
        150,
        225,
    ]


def _imports():
    """Each module of the package, with those of the package that it imports."""
    graph = {}
    for path in (ROOT / "buhda_dask").rglob("[!_]*.py"):
        parts = path.relative_to(ROOT / "buhda_dask").with_suffix("").parts
        graph[parts] = {
            (*parts[: -node.level], *(node.module or "").split("."))
            for node in ast.walk(ast.parse(path.read_text()))
            if isinstance(node, ast.ImportFrom) and node.level
        }
    return graph


def test_the_layers_keep_apart():
    needs = {}
    for module, imported in _imports().items():
        needs.setdefault(module[0], set()).update(m[0] for m in imported if m[0][:1] not in "_")
    needs = {layer: others - {layer} for layer, others in needs.items()}
    graphlib.TopologicalSorter(needs).prepare()  # raises on a cycle
    assert (needs["kernels"], needs["stats"], needs["engine"]) == (
        set(),
        {"kernels", "model"},
        {"kernels"},
    )
    for layer in ("kernels", "stats", "model", "forms", "shared", "series", "epochs"):
        sources = "".join(p.read_text() for p in (ROOT / "buhda_dask" / layer).rglob("*.py"))
        assert not re.findall(r"^\s*(?:from|import) (?:dask|distributed|xarray)", sources, re.M)


@pytest.mark.parametrize(
    "module",
    [
        "_accessors",
        "_detect",
        "_monitor",
        "_plot_methods",
        "_simulate",
        "io.opening",
        "io.stored_results",
        "jobs.submit",
    ],
)
def test_the_examples_in_docstrings(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = doctest.testmod(importlib.import_module(f"buhda_dask.{module}"))
    assert outcome.attempted
    assert not outcome.failed
