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
    from tabularmark.results.releases import Published

_BUYERS = ["acme", "borealis", "cobalt", "dynamo", "everest", "fjord"]
_MOST_ROWS, _TEASER_ROWS = 500_000, 1000


class Demo:
    def __init__(self, folder: Path, file: str | None) -> None:
        if folder.exists() and any(folder.iterdir()):
            raise TabularMarkError(f"{folder} is not empty. Name a new folder.")
        # Variables that point at a real vault, bucket, receiver or Prefect server must not reach a demo.
        for name in list(os.environ):
            if name == "PREFECT_API_URL" or (
                name.startswith("TABULARMARK_") and not name.startswith("TABULARMARK_S3_")
            ):
                del os.environ[name]
        self._random = np.random.default_rng(list(new_secret("demo")))
        self.workspace, self.leaker = WorkspaceFolder.create(folder), str(self._random.choice(_BUYERS))
        self.workspace.vault.buyers.add(_BUYERS)
        self._accused: set[str] = set()
        self._leak: Path | None = None  # the first that was traced
        self.added = self._add(file)

    def _add(self, file: str | None) -> AddedDataset | AddedProduct:
        if file is None:
            property_sales(50_000).to_csv(file := str(self.workspace.root / "property-sales.csv"), index=False)
        self._source, self._table = file, add_dataset(self.workspace, "demo", file, {"trace_from": _TEASER_ROWS})
        return self._table

    def publish(self) -> "Published":
        from flows.release import release

        return release("demo", None, str(self.workspace.root))

    def _read(self, uri: str) -> pd.DataFrame:
        with self.workspace.scratch() as scratch:
            listing = list_source(self.workspace.locate(uri), scratch, self.workspace.locate)
            taken = snapshot_files(listing, "demo", runner := Runner(scratch))
            source = open_source(taken, runner, ReadOptions())
            batches: list[pa.Table] = []
            for batch in source.whole().batches():
                batches.append(pa.table([as_text(column) for column in batch.columns], names=source.names))
                if sum(map(len, batches)) > _MOST_ROWS:
                    break
        frame: pd.DataFrame = pa.concat_tables(batches).to_pandas()
        return frame

    def leaks(self, published: "Published") -> Iterator[tuple[str, Path]]:
        """What happened, and the file that came of it."""
        copy = self._read(next(str(copy.uri) for copy in published.copies if copy.buyer == self.leaker))
        enough = round(1.15 * (self._table.smallest_leak or len(copy)))  # for a table that cannot give a teaser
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
        for name, (what, table) in stories.items():
            table.to_csv(path := self.workspace.root / "suspects" / name, index=False)
            yield what, path

    def investigate(self, path: Path, with_report: bool) -> Investigation:
        from flows.investigation import investigate

        (result,) = investigate(request_investigation(self.workspace, str(path)).reference, str(self.workspace.root))
        self._leak = self._leak or (path if result.finding and result.finding.accused else None)
        self._accused |= {entry.buyer for entry in result.finding.accused} if result.finding else set()
        return replace(result, file=path.name, report=result.report if with_report else None)

    def check(self) -> None:
        if self._accused != {self.leaker}:
            named = ", ".join(sorted(self._accused)) or "no one"
            raise TabularMarkError(
                f"The demo leaked {self.leaker}'s copy, but tracing named {named}. Try a larger table."
            )

    def verify_its_case(self) -> Verification:
        """As the leaker's expert would: with the public key, and the manifest that came with their copy."""
        assert self._leak
        root, vault = self.workspace.root, self.workspace.vault
        with self.workspace.scratch() as scratch:
            leak = [LocalLocation(self._leak)]
            make_case(self.workspace, leak, self.leaker, root / "case.zip", CaseOptions(), scratch)
        (key := root / "public-key.pem").write_text(vault.commitments.signer.public_key)
        return verify(root / "case.zip", key, list(root.glob(f"deliveries/{self.leaker}/demo/*/manifest.json")))


class ProductDemo(Demo):
    """Of related tables. One of the seller's own is leaked whole."""

    def _add(self, file: str | None) -> AddedProduct:
        self._is_generated = file is None
        if file is None:
            (folder := self.workspace.root / "web-shop").mkdir()
            for name, table in web_shop(12_000).items():
                table.to_csv(folder / f"{name}.csv", index=False)
        return add_product(self.workspace, "demo", file or str(folder), ProductOptions(), {})

    def leaks(self, published: "Published") -> Iterator[tuple[str, Path]]:
        copy = next(str(copy.uri) for copy in published.copies if copy.buyer == self.leaker)
        suspects = self.workspace.root / "suspects"
        if not self._is_generated:
            yield (
                f"{self.leaker} leaks all their tables.",
                Path(shutil.make_archive(str(suspects / "leak"), "zip", copy)),
            )
            return
        lines, orders, customers = (self._read(f"{copy}/{name}.csv") for name in ("lines", "orders", "customers"))
        stories = {
            "joined.csv": ("lines, joined with their orders and customers", lines.merge(orders).merge(customers)),
            "orders.csv": ("orders, whose totals follow the marks in other tables", orders),
        }
        for name, (what, table) in stories.items():
            table.sample(_TEASER_ROWS, random_state=self._random).to_csv(suspects / name, index=False)
            yield f"{self.leaker} leaks {_TEASER_ROWS:,} {what}.", suspects / name
