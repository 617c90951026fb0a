"""Public data files: where they come from, and fetching them into a checked cache."""

from __future__ import annotations

import hashlib
import os
from pathlib import Path

from xr_mfaspca._errors import DownloadError, require

HOST = "https://raw.githubusercontent.com"
_PAPER = "tzunghsuenkhoo/mfaspca/c40be09cb5e8e7c9e57b462f0831fdde039fa185/data"
_POLAND = "ppatrzyk/polska-geojson/74a22f97cf822aa1cb49802c1700ccb8b6340eca/wojewodztwa"
_FRANCE = "gregoiredavid/france-geojson/5d34ee6d0140c29f785fdb047d9329f1aab58833"
_MEASLES = "AJAbkemeier/measlespkg/ee78d8151aedc184694588ca811012aba6c91e0e/data"
_OHIO = (
    "Paula-Moraga/SpatialEpiApp/a96c21dfbc9ce9467682d33234eaf208d92d6a5e"
    "/inst/SpatialEpiApp/data/Ohio"
)
_OHIO_MAP = f"{_OHIO}/fe_2007_39_county"

FILES = {  # folder at a pinned commit, and SHA-256
    "Polish_Data.rda": (_PAPER, "6360faa440da7327f7861bd4e5d8f2b0aa60b60f3533df012aaeb5994918f6f3"),
    "Polish_boundary.rda": (
        _PAPER,
        "f7d59e24a36a8eb05eb09ba6e85c3cf374dbfcf038f6204143f35659e8379fdf",
    ),
    "Polish_distance.rda": (
        _PAPER,
        "e9d50782ef850e435eefc6a932fe5db40319317bd171922e88ca7cf3f373d17a",
    ),
    "wojewodztwa-min.geojson": (
        _POLAND,
        "242ef297b43d1b0c25aa31fa388978a42168525c7a8a636bb471ff72d8be5c0c",
    ),
    "departements-version-simplifiee.geojson": (
        _FRANCE,
        "c08a1ad48299763b50ef649f05a911c1021500c94719a1aa22a9d06191e43fc3",
    ),
    "ur_measles.rda": (
        _MEASLES,
        "1f9e837e95a0f08dc9972f036fcd3481b0795265ad559b36df7350cfb66ae596",
    ),
    "ohio/dataohiocomplete.csv": (
        _OHIO,
        "ad3d6522befe4e6f8d0d8ad12382e4c9e412f65e3ab58a835e08f9f02806a19b",
    ),
    "ohio/fe_2007_39_county.dbf": (
        _OHIO_MAP,
        "7198af1754908e6b931714c0d51c8e6120e11dd5612feddbf65324a529d1476e",
    ),
    "ohio/fe_2007_39_county.prj": (
        _OHIO_MAP,
        "0b9041e921d9ebb43247d314608fe9e38a0b008ee793067fc1806199ea1fb9dd",
    ),
    "ohio/fe_2007_39_county.shp": (
        _OHIO_MAP,
        "acad443f015c4d195be37899e1ee397646342a824aeeb9b77f7fdbdaaaaa2e91",
    ),
    "ohio/fe_2007_39_county.shx": (
        _OHIO_MAP,
        "3895de5fc9b2c01beaea9d9853d672e25c74f85ca547983606decaa00854ea8a",
    ),
}


def fetch(name: str) -> Path:
    """Return the path of a cached file, after downloading it if needed and checking its hash."""
    folder, expected = FILES[name]
    url, purpose = f"{HOST}/{folder}/{Path(name).name}", "Downloading the example data"
    cache = os.environ.get("XR_MFASPCA_DATA") or require("pooch", "datasets", purpose).os_cache(
        "xr-mfaspca"
    )
    path = Path(cache).expanduser() / name
    if path.is_file():
        if hashlib.sha256(path.read_bytes()).hexdigest() != expected:
            raise DownloadError(
                f"{path} does not have the expected SHA-256 hash. Delete it to have it downloaded "
                f"again, or replace it with {url}."
            )
        return path
    pooch = require("pooch", "datasets", purpose)
    try:
        pooch.retrieve(url, f"sha256:{expected}", fname=path.name, path=path.parent)
    except (OSError, ValueError) as error:  # pooch reports a wrong hash as a ValueError
        cause = "its SHA-256 hash was wrong" if "hash" in str(error) else type(error).__name__
        raise DownloadError(
            f"Could not download {name} ({cause}). Get it from {url} and put it in {path.parent}, "
            "or set XR_MFASPCA_DATA to a folder that has it."
        ) from error
    return path
