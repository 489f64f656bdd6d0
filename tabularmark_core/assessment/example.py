"""A made-up table with the habits of a real one: an id, dates, categories, gaps and numbers that go together."""

import numpy as np
import pandas as pd

_DISTRICTS = {
    "Harbour": 1.5,
    "Old Town": 1.35,
    "Riverside": 1.1,
    "University": 1.0,
    "Northfield": 0.8,
    "Mill Lane": 0.7,
}
_KINDS = {"flat": 62, "terrace": 98, "semi-detached": 121, "detached": 168}


def property_sales(rows: int, seed: int = 0) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    district = random.choice(list(_DISTRICTS), rows, p=[0.08, 0.12, 0.2, 0.15, 0.27, 0.18])
    kind = random.choice(list(_KINDS), rows, p=[0.44, 0.26, 0.18, 0.12])
    area = pd.Series(kind).map(_KINDS).to_numpy() * random.lognormal(0, 0.25, rows)
    built = np.clip(2025 - random.gamma(2, 22, rows), 1850, 2024).astype(int)
    price = area * 4200 * pd.Series(district).map(_DISTRICTS).to_numpy() * random.lognormal(0, 0.18, rows)
    energy = area * (60 + (2025 - built) * 1.1) * random.lognormal(0, 0.3, rows)
    return pd.DataFrame(
        {
            "sale_id": [f"S{seed}-{number:07}" for number in random.permutation(rows * 3)[:rows]],
            "sold_on": (np.datetime64("2024-01-01") + np.sort(random.integers(730, size=rows))).astype(str),
            "district": district,
            "kind": kind,
            "built": built,
            "rooms": np.maximum(np.rint(area / 28 + random.normal(0, 0.6, rows)), 1).astype(int),
            "area_m2": area.round(1),
            "station_km": random.gamma(2, 0.7, rows).round(2),
            "energy_kwh": pd.Series(energy.round()).mask(random.random(rows) < 0.04).astype("Int64"),
            "price": price.round(-2).astype(int),
        }
    )
