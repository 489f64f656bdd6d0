"""Which codebooks a case opens: no more of a dataset than its buyer was given, unless the seller asks."""

import base64
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date

import numpy as np

from tabularmark.cases.papers import day_of_release
from tabularmark.settings import product_of
from tabularmark.vault import Vault
from tabularmark.vault.commitments import Commitment
from tabularmark.vault.releases import Details, ReleaseRecord
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.granted import as_granted
from tabularmark_core.codebook.loading import segments_needed
from tabularmark_core.running.runner import Runner
from tabularmark_core.signing import Document

_NOT_FOR_A_CASE: Document = {"files": [], **dict.fromkeys(["source", "content", "order", "suite", "columns"])}


@dataclass(frozen=True, repr=False)
class OpenedCodebook:
    release: ReleaseRecord
    commitment: Commitment | None
    index: bytes
    codebook: Codebook  # reads the segments that the index needs
    details: Details

    @property
    def is_view(self) -> bool:
        return self.commitment is not None and "cut" in self.commitment.opening

    @property
    def segments(self) -> list[str]:
        return segments_needed(self.index)


@dataclass(repr=False)
class Opening:
    """It takes all releases up to one buyer's last, so that none is picked for how it fits."""

    vault: Vault
    buyer: str
    found: date
    open_all: bool
    runner: Runner
    codebooks: list[OpenedCodebook] = field(default_factory=list)
    commitments: dict[str, Commitment] = field(default_factory=dict)  # by digest: all that their manifests lead to
    manifests: list[Document] = field(default_factory=list)
    withheld: list[str] = field(default_factory=list)  # releases of which they had a part, and that have no view

    def _standing(self, dataset: str, with_rows: Sequence[str]) -> Mapping[str, ReleaseRecord]:
        releases = self.vault.releases.all(dataset)
        return {
            release.name: release
            for release in releases
            if release.name in with_rows and day_of_release(release.name) <= self.found
        }

    def _whole(self, release: ReleaseRecord) -> OpenedCodebook:
        vault, details = self.vault, release.details.model_copy(update=_NOT_FOR_A_CASE)
        (index,), commitment = vault.codebooks.indexes([release.name]), vault.commitments.of_release(release.name)
        return OpenedCodebook(release, commitment, index, vault.codebooks.read(release.name), details)

    def _view(self, release: ReleaseRecord, commitment: Commitment) -> OpenedCodebook:
        whole, cut = self.vault.codebooks.read(release.name), commitment.opening["cut"]
        rows = np.unpackbits(np.frombuffer(base64.b64decode(cut["rows"]), np.uint8), count=whole.rows).view(bool)
        view = as_granted(whole, rows, cut["columns"], cut["source_rows"], self.runner.spill_store())
        types = [release.details.types[at] for at in cut["columns"]]
        shown = {"types": types, "partitions": [], "rows": cut["source_rows"], "renamed": view.metadata.renamed}
        details = release.details.model_copy(update=_NOT_FOR_A_CASE | shown)
        return OpenedCodebook(release, commitment, view.index.packed(), view, details)

    def _views(
        self, dataset: str, labels: Sequence[str], standing: Mapping[str, ReleaseRecord]
    ) -> Iterator[OpenedCodebook]:
        for commitment in (view for label in labels for view in self.vault.commitments.views(dataset, label)):
            self.commitments[commitment.digest] = commitment
            if commitment.opening["kept_rows"] and (release := standing.get(commitment.opening["release"])):
                yield self._view(release, commitment)

    def _manifests(self, datasets: Sequence[str]) -> Iterator[Document]:
        """Yields those of the buyer's manifests whose commitments the case opens."""
        for entry in (entry for name in datasets for entry in self.vault.ledger.of_buyer(name, self.buyer)):
            if entry.manifest and "signature" in entry.manifest:
                release, views = (entry.manifest["commitments"].get(kind) for kind in ("release", "views"))
                if release is None or release in self.commitments or (views and self.commitments.keys() >= set(views)):
                    yield entry.manifest

    def add(self, product: str, with_rows: Mapping[str, Sequence[str]]) -> None:
        """`with_rows` has, for each dataset and table in the vault, its releases that keep any row."""
        vault, last_whole, labels = self.vault, 0, dict[str, None]()
        numbers = {release.name: release.number for release in vault.releases.ever(product)}
        copies = vault.copies.all(buyer=self.buyer, dataset=product)
        for copy in copies:
            grants = vault.copies.grants_of(copy)
            labels |= dict.fromkeys(grant.label for grant in grants if not grant.is_whole)
            if self.open_all or any(grant.is_whole for grant in grants):
                last_whole = max(last_whole, numbers[copy.release])
        opened = list[OpenedCodebook]()
        for dataset in (product, *vault.releases.table_names(product)):
            standing = self._standing(dataset, with_rows.get(dataset, ()))
            for commitment in vault.commitments.of_dataset(dataset):
                if numbers[product_of(commitment.opening["release"])] <= last_whole:
                    self.commitments[commitment.digest] = commitment
            whole = [release for release in standing.values() if numbers[product_of(release.name)] <= last_whole]
            opened += map(self._whole, whole)
            if not self.open_all:
                opened += self._views(dataset, list(labels), standing)
        shown = {product_of(codebook.release.name) for codebook in opened}
        self.withheld += [
            copy.release for copy in copies if copy.release not in shown and numbers[copy.release] > last_whole
        ]
        self.codebooks += opened
        self.manifests += self._manifests([product])
