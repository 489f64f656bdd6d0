"""Made-up tables with the habits of real ones: ids, dates, categories, gaps and numbers that go together."""

import numpy as np
import pandas as pd

_DISTRICTS = {  # each with its level of prices
    "Harbour": 1.5,
    "Old Town": 1.35,
    "Riverside": 1.1,
    "University": 1.0,
    "Northfield": 0.8,
    "Mill Lane": 0.7,
}
_KINDS = {"flat": 62, "terrace": 98, "semi-detached": 121, "detached": 168}  # each with its usual area in m²


def property_sales(rows: int, seed: int = 0) -> pd.DataFrame:
    """Returns two years of house sales, sorted by date."""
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


def web_shop(orders: int, seed: int = 0) -> dict[str, pd.DataFrame]:
    """Returns five related tables. A line repeats its article's price, and an order totals and counts its lines."""
    random = np.random.default_rng(seed)
    article_count = orders // 3

    def codes(prefix: str, count: int) -> pd.Index:
        return prefix + pd.Index(random.choice(1_000_000, count, replace=False)).astype(str).str.zfill(6)

    regions = pd.DataFrame({"region": ["north", "south", "west"], "office": ["Tromsø", "Kristiansand", "Bergen"]})
    customers = pd.DataFrame(
        {"customer": codes("C", orders // 4), "region": random.choice(regions["region"], orders // 4)}
    )
    articles = pd.DataFrame(
        {"article": codes("A", article_count), "price": random.lognormal(4.5, 0.7, article_count).round(2)}
    )
    order_table = pd.DataFrame({"order": codes("SO", orders), "customer": random.choice(customers["customer"], orders)})
    line_counts = random.integers(1, 6, orders)
    order_of_line = np.repeat(np.arange(orders), line_counts)
    bought = articles.iloc[random.integers(article_count, size=len(order_of_line))].reset_index(drop=True)
    lines = pd.DataFrame(
        {"line": codes("L", len(order_of_line)), "order": order_table["order"].to_numpy()[order_of_line], **bought}
    )
    lines["quantity"] = random.integers(1, 9, len(lines))
    lines["amount"] = (lines["quantity"] * lines["price"]).round(2)
    lines["weight_kg"] = random.lognormal(2, 0.6, len(lines)).round(3)
    order_table["lines"] = line_counts
    order_table["total"] = np.bincount(order_of_line, lines["amount"]).round(2)
    order_table["vat"] = (order_table["total"] * 0.25 + 1e-6).round(2)
    return {"regions": regions, "customers": customers, "articles": articles, "orders": order_table, "lines": lines}
