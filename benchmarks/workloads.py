"""Speed on data as users have it: a scene, its GeoTIFFs, a scan, many groups and a small table."""

import contextlib
import io
import os
import tempfile
import time
from functools import partial
from pathlib import Path

import dask
import nibabel
import numpy as np
import pandas as pd
import rasterio
import xarray as xr

import buhda_dask
from buhda_dask.cli import main as cli

from .real_data import DATA
from .report import trials
from .stores import cluster, most_reads, opened
from .timing import at_most, command, imports, median, scan, written


def _scene_store(folder):
    """Seasons, clouds and a clearing on nearly every date."""
    path = os.path.join(folder, "scene.zarr")
    if not os.path.exists(path):
        parts = [buhda_dask.simulate("forest", shape=(184, 256, 256), seed=k) for k in range(16)]
        values = np.block([[part.values for part in parts[k : k + 4]] for k in range(0, 16, 4)])
        whole = xr.DataArray(values, {"time": parts[0].time}, parts[0].dims, "values")
        whole.chunk(y=128, x=128).to_zarr(path, consolidated=False)
    return path


def scene(folder):
    path, log = _scene_store(folder), os.path.join(folder, "reads.log")
    data, options = opened(path), {"season": "year"}
    cases = {
        "A forest scene, `detect`": (2.5, lambda: data.buhda.detect(**options)),
        "With its maps written": (5.5, lambda: written(data.buhda.detect(**options), folder)),
        "`detect_each`, written": (6, lambda: written(data.buhda.detect_each(**options), folder)),
    }
    with cluster(2, "6GB", folder):
        found = opened(path, log).buhda.detect(**options).sizes["change"]
        notes = iter([f"; reads of a chunk: {most_reads(log)}; {found} changes"])
        for case, (limit, run) in cases.items():
            one_scan, (seconds, _) = scan(data), median(run)
            detail = f"{seconds:.1f} s; a scan {one_scan:.1f} s{next(notes, '')}"
            at_most(case, seconds / one_scan, limit, " scans", detail)


def _geotiffs(folder):
    files = Path(folder, "geotiffs")
    if not files.exists():
        data = opened(_scene_store(folder)).compute()
        profile = {"driver": "GTiff", "height": 1024, "width": 1024, "count": 1, "dtype": "int16"}
        profile |= {"crs": "EPSG:32635", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 5e6)}
        profile |= {"nodata": -9999, "compress": "deflate", "tiled": True}
        files.mkdir()
        for date, image in zip(data.time.dt.strftime("%F").values, data.values, strict=True):
            with rasterio.open(files / f"ndvi_{date}.tif", "w", **profile) as file:
                file.write(np.nan_to_num(image * 1e4, nan=-9999).round().astype(np.int16), 1)
    return str(files / "*.tif")


def geotiffs(folder):
    files = _geotiffs(folder)
    with cluster(2, "1GB", folder):
        one_scan = scan(buhda_dask.open_panel(files))
    words = ["--season", "year", "--workers", "2", "--memory-limit", "1GB"]
    seconds = command("detect", files, *words, "--scratch", folder)
    detail = f"{seconds:.1f} s, starting the workers included; a scan {one_scan:.1f} s"
    at_most("The scene as GeoTIFFs, by the command", seconds / one_scan, 10, " scans", detail)


def _fmri_files(folder):
    paths = [Path(folder, name) for name in ("bold.nii.gz", "mask.nii.gz", "confounds.tsv")]
    if not paths[-1].exists():
        shape, affine = (64, 76, 64), np.diag([3.0, 3, 3, 1])
        axes = np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij")
        brain = sum(axis**2 for axis in axes) < 0.75
        bold = np.empty((*shape, 1200), np.float32, order="F")
        for z in range(0, 64, 8):
            slab = buhda_dask.simulate("blocks", shape=(1200, 64, 76, 8), seed=z).values
            bold[:, :, z : z + 8] = np.moveaxis(slab, 0, -1) * np.where(
                brain[:, :, z : z + 8, None], 1, 0.02
            )
        motion = np.random.default_rng(0).standard_normal((1200, 24)).cumsum(axis=0)
        nibabel.Nifti1Image(bold, affine).to_filename(paths[0])
        nibabel.Nifti1Image(brain.astype(np.uint8), affine).to_filename(paths[1])
        pd.DataFrame(motion).add_prefix("motion_").to_csv(paths[2], sep="\t", index=False)
    return paths


def fmri(folder):
    bold, mask, confounds = _fmri_files(folder)
    load, _ = median(lambda: np.asarray(nibabel.load(bold).dataobj).shape)
    words = ["--mask", mask, "--confounds", confounds, "--scratch", folder, "--overwrite"]
    seconds = command("detect", bold, *words, "-o", Path(folder, "jumps.nii.gz"))
    detail = f"{seconds:.1f} s against {load:.1f} s"
    at_most("A `.nii.gz`, by the command", seconds / load, 3, "× nibabel's load", detail)


def _worker_restarts(client, run, repeats=1):
    before = set(client.run(os.getpid).values())
    seconds, _ = median(run, repeats)
    return len(before - set(client.run(os.getpid).values())), seconds


def patches(folder):
    """184 dates of four bands, 1,280 pixels a side: 4.8 GB."""
    files = Path(folder, "bands")
    if not files.exists():
        cube, _ = trials("scenes").bands(0, side=128, patches=20)
        profile = {"driver": "GTiff", "height": 1280, "width": 1280, "count": 4, "dtype": "float32"}
        profile |= {"crs": "EPSG:32635", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 5e6)}
        files.mkdir()
        for date, image in zip(cube.time.dt.strftime("%F").values, cube.values, strict=True):
            with rasterio.open(files / f"scene_{date}.tif", "w", tiled=True, **profile) as file:
                file.write(np.tile(image, (10, 10)))
                file.descriptions = list(cube.band.values)
    words = ["--var", "red,nir,swir1,swir2", "--bands", "--each", "--season", "year", "--overwrite"]
    words += ["-o", Path(folder, "loss.gpkg"), "--min-pixels", "5", "--scratch", folder]
    with cluster(2, "1GB", folder) as client:
        line = "detect", files / "*.tif", *words, "--scheduler", client.scheduler.address
        restarts, seconds = _worker_restarts(client, lambda: command(*line, repeats=1))
    at_most(
        "4.8 GB of four bands to patches, two workers of 1 GB",
        restarts,
        0,
        " restarts",
        f"{seconds:.0f} s",
    )


def areas(folder, side=4096):
    """The result is a small scene's, repeated. The districts are a Voronoi diagram's cells."""
    import geopandas
    import rioxarray  # noqa: F401
    import shapely

    small = buhda_dask.simulate("forest", shape=(184, 256, 256)).buhda.detect_each(season="year")
    small = small.compute().drop_vars(["y", "x"]).drop_vars(small.status.coords, errors="ignore")
    centres, path = 30 * (np.arange(side) + 0.5), Path(folder, "large-result.zarr")
    large = small.chunk().isel(dict.fromkeys("yx", np.arange(side) % 256)).chunk(y=512, x=512)
    large = large.assign_coords(y=5e6 - centres, x=4e5 + centres).rio.write_crs(32635)
    seats = np.random.default_rng(0).random((1000, 2)) * [30 * side, -30 * side] + [4e5, 5e6]
    cells = shapely.voronoi_polygons(shapely.multipoints(seats)).geoms
    districts = geopandas.GeoSeries(list(cells), crs=32635).segmentize(100)
    with cluster(2, "1GB", folder) as client:
        if not path.exists():
            large.assign_attrs(series_used=side**2).to_zarr(path, consolidated=False)
        result = xr.open_zarr(path, consolidated=False, decode_coords="all")
        maps = [variable.data for variable in result.values() if variable.chunks]
        reading, _ = median(lambda: dask.compute([(m != m).sum() for m in maps]))
        for case, chosen in (("`areas`", result), ("Of falls", result.buhda.select("down"))):
            run = partial(chosen.buhda.areas, districts)
            restarts, seconds = _worker_restarts(client, run, 3)
            detail = f"{seconds:.1f} s against {reading:.1f} s; restarts: {restarts}"
            at_most(f"{case}, 4096², 1,000 polygons", seconds / reading, 2, "× a read", detail)


def night(folder, side=4096):
    """The state is a small scene's, repeated."""
    forest, paths = buhda_dask.simulate("forest", shape=(184, 256, 256)), Path(folder, "night")
    small, grid = (
        forest[:92].buhda.monitor(season="year"),
        dict.fromkeys("yx", np.arange(side) % 256),
    )
    state = small.drop_vars(["y", "x"], errors="ignore").chunk().isel(grid).chunk(y=256, x=256)
    state = state.reset_coords(drop=True).assign_attrs(sample_shape=f"[{side}, {side}]")
    state = state.assign({f"state_place_{dim}": (dim, np.arange(side)) for dim in "yx"})
    image = forest[92:93].drop_vars(["y", "x"], errors="ignore").reset_coords(drop=True)
    with cluster(2, "1GB", folder) as client:
        state.to_zarr(paths / "state.zarr", mode="w", consolidated=False)
        image.chunk().isel(grid).chunk(y=256, x=256).rename("values").to_zarr(
            paths / "new.zarr", mode="w", consolidated=False
        )
        watch, new = buhda_dask.open_result(paths / "state.zarr"), opened(str(paths / "new.zarr"))
        copying, _ = median(lambda: written(watch.assign(new=new[0].drop_vars("time")), folder), 1)
        restarts, seconds = _worker_restarts(
            client, lambda: written(watch.buhda.update(new), folder)
        )
    detail = f"{seconds:.0f} s against {copying:.0f} s; restarts: {restarts}"
    at_most(
        f"One date of {side} × {side}, two workers of 1 GB",
        seconds / copying,
        3,
        "× a copy",
        detail,
    )


def _night(folder, name, history, later, new):
    """Return a timer of the command's update by one date, and the ledger's confirmed rows."""
    state, source = Path(folder, f"{name}.zarr"), Path(folder, f"{name}.nc")
    watch = history.buhda.monitor()
    for start in range(0, len(later), 4):
        watch = watch.buhda.update(later[start : start + 4])
    new.to_netcdf(source)

    def update():
        watch.chunk(y=512, x=512).to_zarr(state, mode="w", consolidated=False)
        with contextlib.redirect_stdout(io.StringIO()), contextlib.suppress(SystemExit):
            start = time.perf_counter()
            cli.main(["monitor", str(source), "--state", str(state), "-q"])
        return time.perf_counter() - start

    return update, int(watch.alerts_confirmed.sum())


def night_growth(folder, side=1024):
    """Ten times the history, and a ledger with an alert in every pixel. Imports are left out."""
    rng, dates = np.random.default_rng(0), pd.date_range("2000", periods=409, freq="8D")
    values = rng.standard_normal((409, side, side), np.float32)
    cube = xr.DataArray(values, {"time": dates}, ("time", "y", "x"), "values")
    of_plain, _ = _night(folder, "plain", cube[360:400], cube[400:408], cube[408:])
    of_long, _ = _night(folder, "long", cube[:400], cube[400:408], cube[408:])
    cube[400:] -= 30
    of_full, count = _night(folder, "full", cube[360:400], cube[400:408], cube[408:])
    # By turns, so that all meet the machine in the same states.
    plain, long, full = np.median([(of_plain(), of_long(), of_full()) for _ in range(5)], axis=0)
    at_most("A night, with 400 dates of history over 40", long / plain, 1.1, "×", f"{long:.1f} s")
    at_most(f"A night, with {count:,} alerts over none", full / plain, 1.2, "×", f"{full:.1f} s")


def first_run(folder):
    """A new cache folder stands for a new machine."""
    loading, wide = imports(), Path(folder, "table.csv")
    buhda_dask.simulate(shape=(300, 3000), changes=[150]).to_pandas().to_csv(wide)

    def compiling(path):
        with tempfile.TemporaryDirectory() as cache:
            return command("detect", path, repeats=1, NUMBA_CACHE_DIR=cache)

    for name, path in (("A runner's pace", DATA / "tcpd_run_log.csv"), ("300 × 3,000", wide)):
        if path.exists():
            first, later = median(partial(compiling, path))[0], command("detect", path)
            detail = f"{first:.1f} s, then {later:.1f} s; imports {loading:.1f} s"
            at_most(
                f"{name}: compiling adds", (first - later) / loading, 5, "× the imports", detail
            )
