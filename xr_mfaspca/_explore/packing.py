"""Arrays as text for the page's script, which decodes them in `unpack`."""

from __future__ import annotations

import base64
import json
from typing import Any

import numpy as np

BYTES_PER_VALUE = 16 / 3  # a 32-bit number in base64


def packed(values: Any, dtype: str = "f4") -> dict[str, Any]:
    values, unit = np.asarray(values), 1.0
    largest = float(np.abs(values[np.isfinite(values)]).max(initial=0)) if dtype == "f4" else 0
    if largest and not 1e-20 < largest < 1e20:  # 32 bits have no room for such exponents
        values, unit = values / largest, largest
    data = np.ascontiguousarray(values, f"<{dtype}").tobytes()
    return {"packed": base64.b64encode(data).decode(), "dtype": dtype, "unit": unit}


def as_json(value: object) -> str:
    """Return JSON that is safe inside a script element, whatever the user's labels hold."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
