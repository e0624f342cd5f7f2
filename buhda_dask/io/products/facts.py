"""What each maker's guide says of its product: names, bands, counts and the quality layer."""

import re
from typing import NamedTuple

from ..layers import QualityRule

COMMON_NAMES = ("blue", "green", "red", "nir", "swir1", "swir2")
# STAC's names of assets that are not among those.
STAC_NAMES = {"nir08": "nir", "swir16": "swir1", "swir22": "swir2"}
_ASSET = "|".join([*STAC_NAMES, *COMMON_NAMES])
LARGEST_REFLECTANCE = 10  # larger values are counts
INDICES = {  # (a − b) / (a + b)
    "ndvi": ("nir", "red"),
    "ndmi": ("nir", "swir1"),
    "nbr": ("nir", "swir2"),
    "ndwi": ("green", "nir"),
}


class Product(NamedTuple):
    title: str
    pattern: re.Pattern[str]  # of a path's end, with the groups scene, date and layer
    bands: dict[str, tuple[str, ...]]  # by sensor, for COMMON_NAMES; "a|b" is a, or failing that b
    reflective: str  # the layers to which the next three apply
    scale: float
    offset: float
    valid: tuple[int, int]  # in counts. Fill and saturation lie outside
    quality: str
    rule: QualityRule
    rejected: str  # the rule, in words


_TM = ("SR_B1", "SR_B2", "SR_B3", "SR_B4", "SR_B5", "SR_B7")
_OLI = ("SR_B2", "SR_B3", "SR_B4", "SR_B5", "SR_B6", "SR_B7")

LANDSAT = Product(
    title="Landsat Collection 2 Level 2",
    pattern=re.compile(
        r"(?P<scene>(?P<sensor>LT04|LT05|LE07|L[CO]0[89])_(?:L2S[PR]|CU|AK|HI)_\d{6}_"
        r"(?P<date>\d{8})(?:_\d{8})?_02(?:_T[12]|_RT)?)"
        rf"[_/](?P<layer>S[RT]_B\d+|QA_PIXEL|qa_pixel|{_ASSET})(?![\dA-Za-z])[^/]*$"
    ),
    bands=dict.fromkeys(("LT04", "LT05", "LE07"), _TM)
    | dict.fromkeys(("LC08", "LO08", "LC09", "LO09"), _OLI),
    reflective=r"SR_B\d",
    scale=0.0000275,
    offset=-0.2,
    valid=(7273, 43636),
    quality="QA_PIXEL",
    rule=QualityRule(drop_masks=(1, 2, 4, 8, 16, 32)),
    rejected="fill, cloud and its edge, cirrus, shadow and snow",
)

SENTINEL_2 = Product(
    title="Sentinel-2 L2A",
    pattern=re.compile(
        r"(?P<scene>(?:T\d\d[A-Z]{3}|S2[A-D]_MSIL2A|S2[A-D]_T?\d\d?[A-Z]{3}(?=_[^/]*_L2A))_"
        r"(?P<date>\d{8}(?:T\d{6})?)(?:_[^/]*?)??)[_/]"
        rf"(?P<layer>B\d[\dA]|SCL|scl|{_ASSET})(?:-jp2)?(?:_(?P<metres>[126]0)m)?(?![\dA-Za-z])[^/]*$"
    ),
    bands={"": ("B02", "B03", "B04", "B08|B8A", "B11", "B12")},
    reflective=r"B\d[\dA]",
    scale=0.0001,
    offset=-0.1,  # from processing baseline 04.00, and 0 before it
    valid=(1, 65534),
    quality="SCL",
    # Fresh burns and clearings are often classed as dark (2) or unclassified (7), so those stay.
    rule=QualityRule(keep=(2, 4, 5, 6, 7)),
    rejected="no data, defects, cloud, cirrus, cloud shadow and snow",
)

HLS = Product(
    title="HLS",
    pattern=re.compile(
        r"(?P<scene>HLS\.(?P<sensor>[LS]30)\.T\w{5}\.(?P<date>\d{7}T\d{6})\.v\d\.\d)\."
        r"(?P<layer>B\d[\dA]|Fmask)(?![\dA-Za-z])[^/]*$"
    ),
    bands={
        "L30": ("B02", "B03", "B04", "B05", "B06", "B07"),
        "S30": ("B02", "B03", "B04", "B8A", "B11", "B12"),
    },
    reflective=r"B0\d|B8A|(?<=S30 )B1\d",  # L30's B10 and B11 are temperatures
    scale=0.0001,
    offset=0.0,
    valid=(-9998, 11999),
    quality="Fmask",
    rule=QualityRule(drop_masks=(1, 2, 4, 8, 16, 64 + 128)),
    rejected="fill, cloud and its edge, shadow, snow and high aerosol",
)

PRODUCTS = (LANDSAT, SENTINEL_2, HLS)
