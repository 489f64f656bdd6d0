"""`verify`, of a download or of a case."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

from tabularmark.cases.downloads import read_manifest, read_small, verify_download
from tabularmark.results.case import Verification
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.signing import PublicKey


def verify(path: Path, key_file: Path, manifests: Sequence[Path] = (), authority: Path | None = None) -> Verification:
    key = PublicKey(read_small(key_file))
    if path.is_dir():
        if authority or len(manifests) > 1:
            raise TabularMarkError("A download has one manifest and no time stamp. Leave the other options out.")
        return verify_download(path, key, *manifests)
    if not path.is_file():
        raise TabularMarkError(f"There is no {path}. Give a download's folder, or a case.")
    from tabularmark.cases.checking import verify_case

    with tempfile.TemporaryDirectory(prefix="tabularmark-case-") as scratch:
        return verify_case(path, key, list(map(read_manifest, manifests)), authority, Path(scratch))
