"""The demo: a throw-away workspace in which the real flows publish a table and trace its leaks."""

import os
import shutil
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa

from tabularmark.cases.building import CaseOptions, make_case
from tabularmark.cases.verifying import verify
from tabularmark.datasets.add import add_dataset
from tabularmark.datasets.add_product import ProductOptions, add_product
from tabularmark.folder import WorkspaceFolder
from tabularmark.investigating.drops import request_investigation
from tabularmark.results.datasets import AddedDataset, AddedProduct
from tabularmark.results.findings import Verification
from tabularmark.sources import open_source, snapshot_files
from tabularmark.storage import LocalLocation
from tabularmark.storage.listing import list_source
from tabularmark.vault.findings import Investigation
from tabularmark_core.assessment.example import property_sales, web_shop
from tabularmark_core.entropy import new_secret
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.running.runner import Runner
from tabularmark_core.tables.base import ReadOptions
from tabularmark_core.tables.cells.values import as_text

if TYPE_CHECKING:
    from tabularmark.results.releases import Release

_BUYERS = ["acme", "borealis", "cobalt", "dynamo", "everest", "fjord"]
_MOST_ROWS = 500_000  # reading a user's table stops past this many, as leaks are made in memory
_TEASER_ROWS = 1000
_LEAK_MARGIN = 1.15  # on the smallest traceable leak, for a table in which a teaser is too few rows


def _forget_real_services() -> None:
    """Unsets the variables that point at a real vault, bucket, receiver or Prefect server."""
    for name in list(os.environ):
        is_a_setting = name.startswith("TABULARMARK_") and not name.startswith("TABULARMARK_S3_")
        if is_a_setting or name == "PREFECT_API_URL":
            del os.environ[name]


class Demo:
    """A new workspace with one dataset, and a few buyers of whom one leaks their copy."""

    def __init__(self, folder: Path, file: str | None) -> None:
        """Makes the workspace in `folder`, and adds `file` to it, or else generated data."""
        if folder.exists() and any(folder.iterdir()):
            raise TabularMarkError(f"{folder} is not empty. Name a new folder.")
        _forget_real_services()
        self._random = np.random.default_rng(list(new_secret("demo")))
        self.workspace = WorkspaceFolder.create(folder)
        self.leaker = str(self._random.choice(_BUYERS))
        self.workspace.vault.buyers.add(_BUYERS)
        self._accused: set[str] = set()
        self._first_traced: Path | None = None
        self.added = self._add(file)

    def _add(self, file: str | None) -> AddedDataset | AddedProduct:
        if file is None:
            file = str(self.workspace.root / "property-sales.csv")
            property_sales(50_000).to_csv(file, index=False)
        self._source = file
        self._table = add_dataset(self.workspace, "demo", file, {"trace_from": _TEASER_ROWS})
        return self._table

    def publish(self) -> "Release":
        from flows.release import release

        return release("demo", None, str(self.workspace.root))

    def _read(self, uri: str) -> pd.DataFrame:
        """Returns a table, or the start of a large one, with every cell as text."""
        with self.workspace.scratch() as scratch:
            listing = list_source(self.workspace.locate(uri), scratch, self.workspace.locate)
            runner = Runner(scratch)
            source = open_source(snapshot_files(listing, "demo", runner), runner, ReadOptions())
            batches: list[pa.Table] = []
            for batch in source.whole().batches():
                batches.append(pa.table([as_text(column) for column in batch.columns], names=source.names))
                if sum(map(len, batches)) > _MOST_ROWS:
                    break
        frame: pd.DataFrame = pa.concat_tables(batches).to_pandas()
        return frame

    def _leakers_copy(self, published: "Release") -> str:
        return published.copies[self.leaker].uri

    def leaks(self, published: "Release") -> Iterator[tuple[str, Path]]:
        """Writes each suspect in turn, and yields a sentence on what happened together with its file."""
        copy = self._read(self._leakers_copy(published))
        enough = round(_LEAK_MARGIN * (self._table.smallest_leak or len(copy)))
        rows = min(max(_TEASER_ROWS, enough), len(copy))
        disguised = copy.sample(rows, random_state=self._random).sample(frac=1, axis=1, random_state=self._random)
        disguised.columns = pd.Index([f"field_{number}" for number in range(1, len(copy.columns) + 1)])
        stories = {
            "leak.csv": (
                f"{self.leaker} leaks a teaser of {rows:,} of {self._table.rows:,} rows, with the columns renamed.",
                disguised,
            ),
            "source.csv": ("Someone leaks the unmarked source.", self._read(self._source)),
            "other.csv": ("A table of someone else's turns up.", property_sales(3000, seed=7).iloc[:, 2:]),
        }
        for name, (story, table) in stories.items():
            path = self.workspace.root / "suspects" / name
            table.to_csv(path, index=False)
            yield story, path

    def investigate(self, path: Path, with_report: bool) -> Investigation:
        """Runs the investigation flow on a suspect, and remembers whom it accuses."""
        from flows.investigation import investigate

        drop = request_investigation(self.workspace, str(path))
        (result,) = investigate(drop.reference, str(self.workspace.root))
        if result.finding and result.finding.accused:
            self._accused.update(score.buyer for score in result.finding.accused)
            if self._first_traced is None:
                self._first_traced = path
        return replace(result, file=path.name, report=result.report if with_report else None)

    def check(self) -> None:
        """Raises unless the investigations named the leaker and no one else."""
        if self._accused != {self.leaker}:
            named = ", ".join(sorted(self._accused)) or "no one"
            raise TabularMarkError(
                f"The demo leaked {self.leaker}'s copy, but tracing named {named}. Try a larger table."
            )

    def verify_case(self) -> Verification:
        """Makes a case of the first leak that was traced, and verifies it as the leaker's expert would.

        That is with the public key, and the manifest that came with the leaker's copy.
        """
        assert self._first_traced
        root = self.workspace.root
        case = root / "case.zip"
        with self.workspace.scratch() as scratch:
            make_case(self.workspace, [LocalLocation(self._first_traced)], self.leaker, case, CaseOptions(), scratch)
        key = root / "public-key.pem"
        key.write_text(self.workspace.vault.commitments.signer.public_key)
        return verify(case, key, list(root.glob(f"deliveries/{self.leaker}/demo/*/manifest.json")))


class ProductDemo(Demo):
    """The demo for related tables. A product of the seller's own is leaked whole, and the generated one in parts."""

    def _add(self, file: str | None) -> AddedProduct:
        self._is_generated = file is None
        if file is None:
            folder = self.workspace.root / "web-shop"
            folder.mkdir()
            for name, table in web_shop(12_000).items():
                table.to_csv(folder / f"{name}.csv", index=False)
            file = str(folder)
        return add_product(self.workspace, "demo", file, ProductOptions(), {})

    def leaks(self, published: "Release") -> Iterator[tuple[str, Path]]:
        copy = self._leakers_copy(published)
        suspects = self.workspace.root / "suspects"
        if not self._is_generated:
            archive = shutil.make_archive(str(suspects / "leak"), "zip", copy)
            yield f"{self.leaker} leaks all their tables.", Path(archive)
            return
        lines = self._read(f"{copy}/lines.csv")
        orders = self._read(f"{copy}/orders.csv")
        customers = self._read(f"{copy}/customers.csv")
        stories = {
            "joined.csv": ("lines, joined with their orders and customers", lines.merge(orders).merge(customers)),
            "orders.csv": ("orders, whose totals follow the marks in other tables", orders),
        }
        for name, (story, table) in stories.items():
            table.sample(_TEASER_ROWS, random_state=self._random).to_csv(suspects / name, index=False)
            yield f"{self.leaker} leaks {_TEASER_ROWS:,} {story}.", suspects / name
