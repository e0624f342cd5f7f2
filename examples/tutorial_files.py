"""Write the simulated files that the tutorials open, in this folder: python tutorial_files.py"""

from pathlib import Path

import geopandas
import nibabel
import numpy as np
import pandas as pd
import rasterio
import shapely

import buhda_dask

CLEAR, CLOUDY = 21824, 22280  # values of Landsat's QA_PIXEL


def landsat_scenes():
    """Collection 2 Level 2, with only the bands of NDVI, in a folder for each year."""
    ndvi = buhda_dask.simulate("forest")
    profile = {"dtype": "uint16", "count": 1, "height": len(ndvi.y), "width": len(ndvi.x)}
    profile |= {"crs": "EPSG:32635", "transform": rasterio.Affine(30, 0, 4e5, 0, -30, 5.1e6)}
    for day, image in zip(ndvi.indexes["time"], ndvi.values, strict=True):
        folder = Path("scenes", str(day.year))
        folder.mkdir(parents=True, exist_ok=True)
        name = f"LC08_L2SP_183028_{day:%Y%m%d}_20240301_02_T1"
        seen = np.nan_to_num(image)
        layers = {
            "SR_B4": (0.2 * (1 - seen) + 0.2) / 0.0000275,
            "SR_B5": (0.2 * (1 + seen) + 0.2) / 0.0000275,
            "QA_PIXEL": np.where(np.isnan(image), CLOUDY, CLEAR),
        }
        for layer, counts in layers.items():
            with rasterio.open(folder / f"{name}_{layer}.TIF", "w", **profile) as file:
                file.write(counts.round().astype("u2"), 1)


def districts():
    """Three districts that share the scene, in longitude and latitude."""
    middle, rim = (401_000, 5_099_000), shapely.box(399_000, 5_096_000, 404_000, 5_101_000)
    seats = shapely.multipoints(np.add(middle, [(-500, 400), (600, 300), (0, -500)]))
    shapes = shapely.voronoi_polygons(seats, extend_to=rim).geoms
    table = geopandas.GeoDataFrame(geometry=list(shapes), crs=32635)
    table["name"] = [
        "South" if p.y < middle[1] - 1000 else "West" if p.x < middle[0] else "East"
        for p in table.centroid
    ]
    table.to_crs(4326).to_file("districts.gpkg")


def scan():
    bold = buhda_dask.simulate("blocks").transpose(..., "time").values
    affine = np.diag([3.0, 3, 3, 1])
    image = nibabel.Nifti1Image(bold, affine)
    image.header.set_zooms((3, 3, 3, 2))
    image.header.set_xyzt_units("mm", "sec")
    image.to_filename("bold.nii.gz")
    x, y, _ = np.meshgrid(*(np.linspace(-1, 1, size) for size in bold.shape[:3]), indexing="ij")
    nibabel.Nifti1Image((x**2 + y**2 < 1).astype("u1"), affine).to_filename("brain.nii.gz")


def fmriprep_folder():
    """Three subjects watch the same film in two runs. Each moves, and has a mask of their own."""
    rng, shape, affine = np.random.default_rng(0), (12, 14, 4), np.diag([3.0, 3, 3, 1])
    scenes = [np.repeat(order, [20, 25, 15, 20]) for order in ([0, 1, 2, 1], [2, 0, 1, 0])]
    patterns = rng.normal(0, 0.6, (3, *shape))
    for subject in ("sub-01", "sub-02", "sub-03"):
        folder = Path("fmriprep", subject, "func")
        folder.mkdir(parents=True, exist_ok=True)
        for run, states in enumerate(scenes, 1):
            name, motion = f"{subject}_task-film_run-{run}", rng.normal(0, 0.1, len(states))
            bold = 100 + patterns[states] + rng.normal(size=(len(states), *shape))
            bold += np.multiply.outer(motion, rng.normal(0, 20, shape))
            image = nibabel.Nifti1Image(np.moveaxis(bold, 0, -1).astype("f4"), affine)
            image.header.set_zooms((3, 3, 3, 2))
            image.header.set_xyzt_units("mm", "sec")
            image.to_filename(folder / f"{name}_desc-preproc_bold.nii.gz")
            brain = (rng.random(shape) < 0.95).astype("u1")
            nibabel.Nifti1Image(brain, affine).to_filename(
                folder / f"{name}_desc-brain_mask.nii.gz"
            )
            table = pd.DataFrame({"trans_x": motion, "csf": rng.normal(size=len(states))})
            table.to_csv(folder / f"{name}_desc-confounds_timeseries.tsv", sep="\t", index=False)


def sensors():
    minutes = np.arange(400)
    table = pd.DataFrame(
        np.random.default_rng(0).normal([30, 2, 60, 230], [0.5, 0.1, 0.3, 4], (400, 4)),
        pd.date_range("2024-05-01", periods=400, freq="min", name="time"),
        ["flow", "pressure", "bearing", "voltage"],
    )
    table["flow"] -= 2 * (minutes >= 120)
    table["pressure"] += 0.2 * (minutes >= 120)
    table["bearing"] += 4 * np.clip((minutes - 260) / 40, 0, 1)
    table["anomaly"] = (minutes >= 280).astype(int)
    table.round(2).to_csv("pump.csv")


if __name__ == "__main__":
    landsat_scenes()
    districts()
    scan()
    fmriprep_folder()
    sensors()
