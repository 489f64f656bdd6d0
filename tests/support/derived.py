"""A table that is worth summing up, sold to a few buyers."""

import numpy as np
import pandas as pd

import tabularmark


def rides(rows, seed=0):
    random = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "ride": [f"R{seed}-{row:06}" for row in range(rows)],
            "start": np.datetime64("2025-01-01T00:00:00") + np.sort(random.integers(360 * 86_400, size=rows)),
            "zone": np.char.add("zone ", random.integers(150, size=rows).astype(str)),
            "payment": random.choice(["card", "cash", "app"], rows),
            "miles": random.gamma(2, 3, rows).round(1),
            "fare": random.lognormal(3, 0.5, rows).round(2),
        }
    )


def sold(folder, table, marks=None, buyers=("acme", "globex", "initech"), **options):
    """The workspace, whose dataset "rides" has its source in a file."""
    workspace = tabularmark.Workspace.create(folder)
    workspace.add_buyers(*buyers)
    table.to_csv(folder / "rides.csv", index=False)
    workspace.add_dataset("rides", folder / "rides.csv", {"fare": "2%"} if marks is None else marks, **options)
    if options.get("append"):
        (folder / "datasets" / "rides.suite.json").write_text('{"expectations": []}')
    return workspace


def copies_of(release):
    return {buyer: pd.read_csv(copy.uri, parse_dates=["start"]) for buyer, copy in release.copies.items()}


def means(rows, *by, places=4):
    return rows.assign(day=rows["start"].dt.date).groupby(list(by))["fare"].mean().round(places).reset_index()


def filled(sheet, rows):
    asked = pd.read_excel(sheet, engine="openpyxl") if str(sheet).endswith(".xlsx") else pd.read_csv(sheet)
    return asked.drop(columns="fare").merge(rows[list(asked)].astype({"fare": float}), how="left")


def named(finding):
    return sorted(entry.buyer for entry in finding.accused)
