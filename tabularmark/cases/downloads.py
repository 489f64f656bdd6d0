"""Checks a download against its signed manifest. It imports little, so that it takes about as long as the hashing."""

import hashlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path, PurePosixPath

from tabularmark.results.case import Verification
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
    return {name: value for name, value in parsed(read_small(path), path.name).items() if name not in _OF_LATEST}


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


def verify_download(folder: Path, key: PublicKey, manifest_file: Path | None = None) -> Verification:
    manifest = read_manifest(path := manifest_file or _manifest_of(folder))
    if path.name == "latest.json" and "files" not in manifest:
        raise TabularMarkError(
            f"{path} only points to the newest release. Give the folder that it names, which has the manifest."
        )
    key.require_signed("manifest", manifest, "The manifest")
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda listed: _require_as_listed(folder, listed), files := manifest["files"]))
    known = {path.resolve(), *((folder / own["name"]).resolve() for own in files)}
    others = sorted(
        own for own in folder.rglob("*") if own.is_file() and own.resolve() not in known and own.name not in _CLUTTER
    )
    if others and files:
        raise VerificationError(
            f'"{others[0].relative_to(folder)}" was not delivered with it. Move it out of the folder.'
        )
    warnings = [
        "The manifest lists no file, so only it was checked. A product's changes are in each table's folder."
    ] * (not files)
    warnings += ["Its release is from before the seller committed to marks."] * (not manifest["commitments"]["release"])
    dataset, release, buyer = manifest["dataset"], manifest["release"], manifest["buyer"]
    checked = (
        f"The manifest is signed with the key {key.fingerprint[:16]}.",
        f"{len(files):,} file(s) are as it lists them.",
    )
    return Verification(
        f"Genuine: release {release} of {dataset}, for {buyer}.", buyer, dataset, release, checked, tuple(warnings)
    )
