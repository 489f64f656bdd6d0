"""`verify`, of a download or of a case."""

import tempfile
from collections.abc import Sequence
from datetime import date
from pathlib import Path

from tabularmark.cases.downloads import read_manifest, read_small, verify_download
from tabularmark.results.case import VOID_NOTICE, Verification
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.signing import PublicKey


def verify(
    path: Path, key_file: Path, manifests: Sequence[Path] = (), authority: Path | None = None, found: date | None = None
) -> Verification:
    """A notice of void marks that lies where the buyer's manifests were delivered is read with them."""
    key = PublicKey(read_small(key_file))
    if path.is_dir():
        if authority or found or len(manifests) > 1:
            raise TabularMarkError(
                "A download has one manifest and no time stamp or day of finding. Leave the other options out."
            )
        return verify_download(path, key, *manifests)
    if not path.is_file():
        raise TabularMarkError(f"There is no {path}. Give a download's folder, or a case.")
    from tabularmark.cases.checking import verify_case

    notices = {folder / VOID_NOTICE for file in manifests for folder in file.absolute().parents[:2]}
    theirs = [*map(read_manifest, manifests), *(read_manifest(file) for file in sorted(notices) if file.is_file())]
    with tempfile.TemporaryDirectory(prefix="tabularmark-case-") as scratch:
        return verify_case(path, key, theirs, authority, found, Path(scratch))
