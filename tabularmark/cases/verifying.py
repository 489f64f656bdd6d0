"""`verify`: checks a download against its signed manifest, or hands a case to `checking`.

It imports little, so that checking a download takes about as long as the hashing.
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

_MOST_BYTES = 256 << 20  # of a file that is read whole. The manifest of a million parts takes less
_UNSIGNED_FIELDS = ("folder", "recalled")  # what a Delta table's latest.json has besides its manifest
_CLUTTER = (".DS_Store", "Thumbs.db", "desktop.ini")  # file managers leave these in folders
_MANIFEST_START = b'{\n  "dataset": '  # tells a manifest from other JSON files, whatever it is called
_HASHING_THREADS = 4


def verify(
    path: Path, key_file: Path, manifests: Sequence[Path] = (), authority: Path | None = None, found: date | None = None
) -> Verification:
    """Checks a download's folder or a case's zip file against the seller's public key, and raises unless it holds.

    For a case, a notice of void marks that lies where the buyer's manifests were delivered is read with them.
    """
    key = PublicKey(read_small(key_file))
    if path.is_dir():
        if authority or found or len(manifests) > 1:
            raise TabularMarkError(
                "A download has one manifest and no time stamp or day of finding. Leave the other options out."
            )
        return _verify_download(path, key, manifests[0] if manifests else None)
    if not path.is_file():
        raise TabularMarkError(f"There is no {path}. Give a download's folder, or a case.")
    from tabularmark.cases.checking import verify_case

    # A manifest lies in its copy's folder or beside it, so the notice is in the manifest's folder or the one above.
    notices = {folder / VOID_NOTICE for file in manifests for folder in file.absolute().parents[:2]}
    buyers_papers = [_read_manifest(file) for file in manifests]
    buyers_papers += [_read_manifest(file) for file in sorted(notices) if file.is_file()]
    with tempfile.TemporaryDirectory(prefix="tabularmark-case-") as scratch:
        return verify_case(path, key, buyers_papers, authority, found, Path(scratch))


def _verify_download(folder: Path, key: PublicKey, manifest_file: Path | None) -> Verification:
    manifest, file_count = _check_files(folder, key, manifest_file)
    dataset = manifest["dataset"]
    release = manifest["release"]
    buyer = manifest["buyer"]
    checked = [f"The manifest is signed with the key {key.fingerprint[:16]}."]
    warnings = []
    if file_count:
        summary = f"Genuine: release {release} of {dataset}, for {buyer}."
        checked.append(f"{file_count:,} file(s) are as it lists them.")
    else:
        summary = f"Only the manifest of release {release} of {dataset}, for {buyer}, could be checked."
        warnings.append("It lists no file. A Delta table's own files are not signed.")
    if not manifest["commitments"]["release"]:
        warnings.append("Its release is from before the seller committed to marks.")
    return Verification(summary, buyer, dataset, release, tuple(checked), tuple(warnings))


def _check_files(folder: Path, key: PublicKey, manifest_file: Path | None) -> tuple[Document, int]:
    """Checks a folder against its signed manifest. Returns that, and how many files were held against it."""
    manifest_file = manifest_file or _find_manifest(folder)
    manifest = _read_manifest(manifest_file)
    is_latest = manifest_file.name == "latest.json"
    if is_latest and "files" not in manifest:
        raise TabularMarkError(
            f"{manifest_file} only points to the newest release. Give the folder that it names, which has the manifest."
        )
    key.require_signed("manifest", manifest, "The manifest")
    files = manifest["files"]
    with ThreadPoolExecutor(_HASHING_THREADS) as threads:
        list(threads.map(lambda listed: _require_as_listed(folder, listed), files))  # taking a result raises its error
    if not is_latest:
        _require_no_other_file(folder, manifest_file, files)
    file_count = len(files)
    if "tables" in manifest:
        file_count += _check_tables(folder, key, manifest)
    return manifest, file_count


def _check_tables(folder: Path, key: PublicKey, manifest: Document) -> int:
    """Checks a product's changes, which stand in each table's folder, beside its own. Returns how many files passed."""
    total_files = 0
    for name, table in manifest["tables"].items():
        place = PurePosixPath(table["folder"])
        if place.name == "delta":
            continue
        if _leads_outside(place) or not (folder.parent / place).is_dir():
            raise VerificationError(
                f'The changes of "{name}" belong in {place}, beside this folder. Download those too.'
            )
        table_manifest, file_count = _check_files(folder.parent / place, key, None)
        expected = f"{manifest['dataset']}/{name}", manifest["buyer"], table["sequence"]
        if (table_manifest["dataset"], table_manifest["buyer"], table_manifest["sequence"]) != expected:
            raise VerificationError(f"{place} has another delivery than this manifest names.")
        total_files += file_count
    return total_files


def _find_manifest(folder: Path) -> Path:
    """Finds a folder's manifest: under its usual name, beside the folder, or under a name that the settings gave it."""
    for path in (folder / "manifest.json", folder.with_name(f"{folder.name}.manifest.json")):
        if path.is_file():
            return path
    for path in sorted(folder.glob("*.json")):
        if path.is_file():
            with path.open("rb") as file:
                if file.read(len(_MANIFEST_START)) == _MANIFEST_START:
                    return path
    raise VerificationError(
        f"{folder} has no manifest, so it may not be whole. If that lies elsewhere, give --manifest. "
        "A case is checked as the zip file that it came in."
    )


def _read_manifest(path: Path) -> Document:
    """Returns a manifest or a notice as it was signed. Only a Delta table's latest.json has other fields too."""
    facts = parsed(read_small(path), path.name)
    if facts.get("folder") == "delta" and facts.get("files") == [] and "tables" not in facts:
        return {name: value for name, value in facts.items() if name not in _UNSIGNED_FIELDS}
    return facts


def _require_as_listed(folder: Path, listed: Document) -> None:
    """Raises unless a file that the manifest lists is in the folder, with its size and its SHA-256."""
    name = PurePosixPath(listed["name"])
    path = folder / name
    if _leads_outside(name) or not path.is_file():
        raise VerificationError(f'The manifest lists "{name}", which is missing. Download it again.')
    if path.stat().st_size != listed["bytes"] or sha256_of(path) != listed["sha256"]:
        raise VerificationError(f'"{name}" is not the file that was delivered: it was changed or cut off.')


def _require_no_other_file(folder: Path, manifest_file: Path, files: Sequence[Document]) -> None:
    """Raises if the folder has a file that the manifest does not list, or any link.

    A link is no part of a delivery, wherever it leads. A reader of the folder would follow it.
    """
    folder = folder.resolve()
    known = {manifest_file.resolve(), *(folder / listed["name"] for listed in files)}
    for path in sorted(folder.rglob("*")):
        if path.is_symlink() or (path.is_file() and path not in known and path.name not in _CLUTTER):
            raise VerificationError(
                f'"{path.relative_to(folder)}" was not delivered with it. Move it out of the folder.'
            )


def _leads_outside(path: PurePosixPath) -> bool:
    return path.is_absolute() or ".." in path.parts


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def read_small(path: Path) -> bytes:
    """Returns a file's bytes, and raises if it is missing or too large to be read whole."""
    if not path.is_file() or path.stat().st_size > _MOST_BYTES:
        raise TabularMarkError(f"{path} is not there, or is too large for what it should be. Check the path.")
    return path.read_bytes()
