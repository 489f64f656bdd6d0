"""`verify`, of a download or of a case.

Checks a download against its signed manifest. It imports little, so that it takes about as long as the hashing.
"""

import hashlib
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from pathlib import Path, PurePosixPath

from tabularmark.results.findings import VOID_NOTICE, Verification
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.signing import Document, PublicKey, VerificationError, parsed

_MOST_BYTES = 256 << 20  # of a manifest. A million parts take less
_OF_LATEST = ("folder", "recalled")  # what a Delta table's latest.json has besides its manifest
_CLUTTER = (".DS_Store", "Thumbs.db", "desktop.ini")


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def read_small(path: Path) -> bytes:
    if not path.is_file() or path.stat().st_size > _MOST_BYTES:
        raise TabularMarkError(f"{path} is not there, or is too large for what it should be. Check the path.")
    return path.read_bytes()


def read_manifest(path: Path) -> Document:
    """Only a Delta table's latest.json has fields that are not signed."""
    facts = parsed(read_small(path), path.name)
    if facts.get("folder") == "delta" and facts.get("files") == [] and "tables" not in facts:
        return {name: value for name, value in facts.items() if name not in _OF_LATEST}
    return facts


def _manifest_of(folder: Path) -> Path:
    """Under its usual name, beside the folder, or under a name that its dataset's settings gave it."""
    usual = [folder / "manifest.json", folder.with_name(f"{folder.name}.manifest.json")]
    for path in (path for path in (*usual, *sorted(folder.glob("*.json"))) if path.is_file()):
        with path.open("rb") as file:
            if path in usual or file.read(20).startswith(b'{\n  "dataset": '):
                return path
    raise VerificationError(
        f"{folder} has no manifest, so it may not be whole. If that lies elsewhere, give --manifest. "
        "A case is checked as the zip file that it came in."
    )


def _require_as_listed(folder: Path, listed: Document) -> None:
    name = PurePosixPath(listed["name"])
    if name.is_absolute() or ".." in name.parts or not (path := folder / name).is_file():
        raise VerificationError(f'The manifest lists "{name}", which is missing. Download it again.')
    if path.stat().st_size != listed["bytes"] or sha256_of(path) != listed["sha256"]:
        raise VerificationError(f'"{name}" is not the file that was delivered: it was changed or cut off.')


def _require_no_other_file(folder: Path, manifest_file: Path, files: Sequence[Document]) -> None:
    """A link is no part of a delivery, wherever it leads. A reader of the folder would follow it."""
    folder = folder.resolve()
    known = {manifest_file.resolve(), *(folder / listed["name"] for listed in files)}
    for path in sorted(folder.rglob("*")):
        if path.is_symlink() or (path.is_file() and path not in known and path.name not in _CLUTTER):
            raise VerificationError(
                f'"{path.relative_to(folder)}" was not delivered with it. Move it out of the folder.'
            )


def _checked_tables(folder: Path, key: PublicKey, manifest: Document) -> int:
    """A product's changes stand in each table's folder, beside its own. Returns how many files those have."""
    count = 0
    for name, table in manifest["tables"].items():
        place = PurePosixPath(table["folder"])
        if place.name == "delta":
            continue
        if place.is_absolute() or ".." in place.parts or not (folder.parent / place).is_dir():
            raise VerificationError(
                f'The changes of "{name}" belong in {place}, beside this folder. Download those too.'
            )
        facts, files = _checked_files(folder.parent / place, key, None)
        wanted = f"{manifest['dataset']}/{name}", manifest["buyer"], table["sequence"]
        if (facts["dataset"], facts["buyer"], facts["sequence"]) != wanted:
            raise VerificationError(f"{place} has another delivery than this manifest names.")
        count += files
    return count


def _checked_files(folder: Path, key: PublicKey, manifest_file: Path | None) -> tuple[Document, int]:
    """Returns the manifest, and how many files were held against it."""
    manifest = read_manifest(path := manifest_file or _manifest_of(folder))
    if path.name == "latest.json" and "files" not in manifest:
        raise TabularMarkError(
            f"{path} only points to the newest release. Give the folder that it names, which has the manifest."
        )
    key.require_signed("manifest", manifest, "The manifest")
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda listed: _require_as_listed(folder, listed), files := manifest["files"]))
    if path.name != "latest.json":
        _require_no_other_file(folder, path, files)
    return manifest, len(files) + (_checked_tables(folder, key, manifest) if "tables" in manifest else 0)


def verify_download(folder: Path, key: PublicKey, manifest_file: Path | None = None) -> Verification:
    manifest, files = _checked_files(folder, key, manifest_file)
    dataset, release, buyer = manifest["dataset"], manifest["release"], manifest["buyer"]
    summary, warnings = f"Genuine: release {release} of {dataset}, for {buyer}.", []
    checked = [f"The manifest is signed with the key {key.fingerprint[:16]}."]
    if files:
        checked.append(f"{files:,} file(s) are as it lists them.")
    else:
        summary = f"Only the manifest of release {release} of {dataset}, for {buyer}, could be checked."
        warnings.append("It lists no file. A Delta table's own files are not signed.")
    if not manifest["commitments"]["release"]:
        warnings.append("Its release is from before the seller committed to marks.")
    return Verification(summary, buyer, dataset, release, tuple(checked), tuple(warnings))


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
