"""Satellite products, named and laid out as their makers deliver them, of one small forest.

The left half is felled on `FELLED`. Every fifth scene is cloudy, and one winter has snow.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import rasterio

FELLED = pd.Timestamp("2021-07-01")
DATES = pd.date_range("2019-01-05", "2023-06-30", freq="32D")
SIZE = 12
FOREST = {"blue": 0.02, "green": 0.04, "red": 0.03, "nir": 0.32, "swir1": 0.14, "swir2": 0.06}
CLEARING = {"blue": 0.05, "green": 0.08, "red": 0.11, "nir": 0.22, "swir1": 0.27, "swir2": 0.19}
WHITE = dict.fromkeys(FOREST, 0.7)
LEFT = np.broadcast_to(np.arange(SIZE) < SIZE // 2, (SIZE, SIZE))


def sky(day):
    if pd.Timestamp("2019-12-01") < day < pd.Timestamp("2020-04-15"):
        return "snow"
    return "cloud" if DATES.get_loc(day) % 5 == 3 else "clear"


def reflectance(name, day, noise=0.002):
    after = CLEARING if day >= FELLED else FOREST
    mean = np.where(LEFT, after[name], FOREST[name]) if sky(day) == "clear" else WHITE[name]
    seed = [day.toordinal(), list(FOREST).index(name)]
    return np.random.default_rng(seed).normal(mean, noise, (SIZE, SIZE))


def truth(name):
    """With gaps under cloud and snow."""
    return np.stack(
        [reflectance(name, day) + (0 if sky(day) == "clear" else np.nan) for day in DATES]
    )


def write(path, values, metres=30, crs=32633, scale=None, offset=0, tags=None, **more):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    if str(path).endswith(".jp2"):
        more |= {"driver": "JP2OpenJPEG", "QUALITY": 100, "REVERSIBLE": "YES"}
    profile = {"driver": "GTiff", "count": 1, "height": len(values), "width": len(values)}
    profile |= {"crs": crs, "transform": rasterio.Affine(metres, 0, 399960, 0, -metres, 5400000)}
    with rasterio.open(path, "w", dtype=values.dtype, **profile | more) as file:
        file.write(values, 1)
        if scale:
            file.scales, file.offsets = (scale,), (offset,)
        if tags:
            file.update_tags(**tags)


def flags(day, clear, cloud, snow, dtype):
    return np.full((SIZE, SIZE), {"clear": clear, "cloud": cloud, "snow": snow}[sky(day)], dtype)


def landsat(folder, sensors=("LE07", "LC08", "LC09"), nested=True, scale=0.0000275):
    for k, day in enumerate(DATES):
        sensor = sensors[k % len(sensors)]
        name = f"{sensor}_L2SP_192026_{day:%Y%m%d}_20230912_02_T1"
        stem = Path(folder, name if nested else "", name)
        numbers = (1, 2, 3, 4, 5, 7) if int(sensor[2:]) < 8 else (2, 3, 4, 5, 6, 7)
        for band, number in zip(FOREST, numbers, strict=True):
            counts = ((reflectance(band, day) + 0.2) / scale).round().astype("u2")
            write(f"{stem}_SR_B{number}.TIF", counts, nodata=0)
        write(f"{stem}_QA_PIXEL.TIF", flags(day, 21824, 22280, 30048, "u2"), nodata=1)
        write(f"{stem}_QA_RADSAT.TIF", flags(day, 0, 0, 0, "u2"))
        groups = {"LEVEL2_SURFACE_REFLECTANCE_PARAMETERS": (scale, -0.2)}
        groups["LEVEL1_RADIOMETRIC_RESCALING"] = (2e-5, -0.1)
        Path(f"{stem}_MTL.txt").write_text(
            "".join(
                f"GROUP = {group}\n"
                + "".join(f"  REFLECTANCE_MULT_BAND_{n} = {factor}\n" for n in numbers)
                + "".join(f"  REFLECTANCE_ADD_BAND_{n} = {added}\n" for n in numbers)
                + f"END_GROUP = {group}\n"
                for group, (factor, added) in groups.items()
            )
        )


def since_2022(day):
    return day >= pd.Timestamp("2022-01-25")


def sentinel(folder, safe=True, has_offset=since_2022, metadata=True):
    sizes = {"B02": (10, 20), "B03": (10,), "B04": (10, 20, 60), "B08": (10,), "B11": (20,)}
    sizes["B12"] = (20, 60)
    for day in DATES:
        stamp, added = f"{day:%Y%m%d}T101031", 1000 * has_offset(day)
        root = Path(
            folder, f"S2A_MSIL2A_{stamp}_N{'0500' if added else '0214'}_R022_T33UUP_{stamp}.SAFE"
        )
        layers = {
            band: (reflectance(name, day) * 10_000 + added).round().astype("u2")
            for name, band in zip(FOREST, sizes, strict=True)
        }
        for band, values in (layers | {"SCL": flags(day, 4, 9, 11, "u1")}).items():
            for metres in sizes.get(band, (20, 60))[: None if safe else 1]:
                inner = root / f"GRANULE/L2A_T33UUP_A023456_{stamp}/IMG_DATA/R{metres}m"
                path = Path(inner if safe else folder, f"T33UUP_{stamp}_{band}_{metres}m.jp2")
                write(path, values[:: metres // 10, :: metres // 10], metres)
        if safe and metadata:
            offsets = (f'<BOA_ADD_OFFSET band_id="{k}">-1000</BOA_ADD_OFFSET>' for k in range(13))
            (root / "MTD_MSIL2A.xml").write_text(
                '<Product><BOA_QUANTIFICATION_VALUE unit="none">10000</BOA_QUANTIFICATION_VALUE>'
                f"{''.join(offsets) if added else ''}</Product>"
            )


def hls(folder):
    bands = {"L30": "B02 B03 B04 B05 B06 B07", "S30": "B02 B03 B04 B8A B11 B12"}
    zones = {"L30": 32633, "S30": "+proj=utm +zone=33 +ellps=WGS84 +units=m"}
    for k, day in enumerate(DATES):
        sensor = ("L30", "S30")[k % 2]
        stem = f"{folder}/HLS.{sensor}.T33UUP.{day:%Y%j}T101031.v2.0"
        layers = {
            b: reflectance(n, day) for n, b in zip(FOREST, bands[sensor].split(), strict=True)
        }
        for band, values in ({"B05": np.full((SIZE, SIZE), 0.08)} | layers).items():
            counts = (values * 10_000).round().astype("i2")
            write(f"{stem}.{band}.tif", counts, crs=zones[sensor], scale=0.0001, nodata=-9999)
        write(f"{stem}.Fmask.tif", flags(day, 64, 66, 80, "u1"), crs=zones[sensor], nodata=255)


def modis(folder):
    for day in DATES:
        nir, red = reflectance("nir", day), reflectance("red", day)
        name = f"{folder}/MOD13Q1.061__250m_16_days_{{}}_doy{day:%Y%j}_aid0001.tif"
        ndvi = ((nir - red) / (nir + red) * 10_000).astype("i2")
        tags = {"valid_range": "-2000, 10000", "scale_factor": "0.0001"}
        write(name.format("NDVI"), ndvi, nodata=-3000, tags=tags)
        write(name.format("pixel_reliability"), flags(day, 0, 3, 2, "i1"), nodata=-1)
