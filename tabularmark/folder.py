"""The inside of a workspace: a folder with `tabularmark.yaml`, and the vault and storage that it names."""

import shutil
import tempfile
import time
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from filelock import FileLock, Timeout
from sqlalchemy import URL

from tabularmark.settings import Access, DatasetSettings, S3Settings, Schedule, Settings, load, of_product, starter
from tabularmark.storage import LocalLocation, Location, locate
from tabularmark.storage.s3_client import has_bucket
from tabularmark.vault import Vault
from tabularmark.vault.buyers import Buyer, Destination
from tabularmark.vault.connection import vault_url
from tabularmark.vault.database import Database
from tabularmark.vault.grants import GrantRecord
from tabularmark.vault.keys import KeySource
from tabularmark_core.errors import TabularMarkError, suggestion
from tabularmark_core.granting.grant import Grant

SETTINGS_FILE = "tabularmark.yaml"


@dataclass(frozen=True)
class Dataset:
    name: str
    settings: DatasetSettings
    suite: Path

    @property
    def suites(self) -> Path:
        """The folder in which a product has one for each table."""
        return self.suite.with_name(f"{self.name}.suites")

    @property
    def tables(self) -> dict[str, "Dataset"]:
        """Those of a product, each as a dataset."""
        return {
            name: Dataset(of_product(self.name, name), self.settings.of_table(name), self.suites / f"{name}.json")
            for name in self.settings.tables
        }


@dataclass(frozen=True)
class WorkspaceFolder:
    root: Path
    settings: Settings

    @classmethod
    def open(cls, folder: str | Path | None = None) -> "WorkspaceFolder":
        """The workspace in `folder`, or else the nearest one from the current folder upwards."""
        for root in [Path(folder).absolute()] if folder else [Path.cwd(), *Path.cwd().parents]:
            if (root / SETTINGS_FILE).is_file():
                return cls(root, load(Settings, root / SETTINGS_FILE))
        raise TabularMarkError(
            f"{folder or Path.cwd()} is not a workspace: it has no {SETTINGS_FILE}. "
            "Name the folder of one, or make one with `tabularmark init` or `Workspace.create`."
        )

    @classmethod
    def unlock(cls, folder: str | Path | None = None) -> "WorkspaceFolder":
        """Opens its vault too, so that a wrong key is met before any slow work."""
        workspace = cls.open(folder)
        _ = workspace.vault
        return workspace

    @classmethod
    def create(cls, root: Path) -> "WorkspaceFolder":
        """Adds what is missing, and replaces nothing."""
        root.mkdir(parents=True, exist_ok=True)
        if not (root / SETTINGS_FILE).exists():
            (root / SETTINGS_FILE).write_text(starter.WORKSPACE)
        workspace = cls.open(root)
        workspace._ignore_in_git()
        Database.create(workspace.vault_url, workspace.keys)
        for location in (workspace.deliveries, workspace.suspects, workspace.reports):
            if isinstance(location, LocalLocation):
                location.path.mkdir(parents=True, exist_ok=True)
        return workspace

    def _ignore_in_git(self) -> None:
        key, file = self.keys.file.name, self.root / ".gitignore"
        present = file.read_bytes().decode(errors="replace").splitlines() if file.exists() else []
        wanted = [key, f"{key}.*", "vault.db*", "deliveries/", "suspects/", "reports/", ".prefect/", ".scratch/"]
        if missing := [line for line in wanted if line not in present]:
            with file.open("a") as ignored:
                ignored.write("\n" * bool(present) + "\n".join(missing) + "\n")

    @property
    def vault_url(self) -> URL:
        return vault_url(self.settings.vault.get_secret_value(), self.root)

    @property
    def keys(self) -> KeySource:
        return KeySource(self.root / Path(self.settings.key_file).expanduser())

    @cached_property
    def vault(self) -> Vault:
        return Vault(Database(self.vault_url, self.keys))

    def locate(self, uri: str, delivery: Destination | None = None) -> Location:
        """With the workspace's own access, or with that of a buyer who has a store of their own."""
        settings, delivery = self.settings, delivery or Destination()
        own = {"sftp": settings.sftp, "gs": settings.gcs, "az": settings.azure}.get(uri.partition("://")[0], Access())
        s3 = self._s3_for(uri, delivery.s3) if delivery.to and uri.startswith("s3://") else settings.s3
        return locate(uri, self.root, s3.overridden_by(delivery.s3), delivery.access if delivery.to else own)

    def _s3_for(self, uri: str, theirs: S3Settings) -> S3Settings:
        """Those of the workspace's settings that hold for a bucket that a buyer has named."""
        ours, bucket = self.settings.s3, uri.split("/")[2]
        places = (self.settings.deliveries, self.settings.suspects, self.settings.reports)
        if theirs.endpoint not in (None, ours.endpoint):
            return ours.for_another_owner(on_this_server=False)
        if any(f"{place}/".startswith(f"s3://{bucket}/") for place in places):
            return ours
        login = ours.for_another_owner(on_this_server=True).overridden_by(theirs)
        return ours.for_another_owner(bool(theirs.endpoint or (ours.endpoint and has_bucket(login, bucket))))

    @property
    def deliveries(self) -> Location:
        return self.locate(self.settings.deliveries)

    def destination(self, delivery: Destination) -> Location:
        """Where the folder of a buyer with these wishes goes."""
        return self.locate(delivery.to or self.settings.deliveries, delivery)

    def home(self, buyer: Buyer, dataset: str) -> Location:
        """The folder of all their deliveries of a dataset."""
        return self.destination(buyer.delivery) / buyer.name / dataset

    @property
    def suspects(self) -> Location:
        return self.locate(self.settings.suspects)

    @property
    def reports(self) -> Location:
        return self.locate(self.settings.reports)

    def dataset_names(self) -> list[str]:
        return sorted(unicodedata.normalize("NFC", path.stem) for path in (self.root / "datasets").glob("[!.]*.yaml"))

    def dataset_files(self, name: str) -> tuple[Path, Path]:
        """Its settings and its suite."""
        return self.root / "datasets" / f"{name}.yaml", self.root / "datasets" / f"{name}.suite.json"

    def dataset(self, name: str) -> Dataset:
        if (name := unicodedata.normalize("NFC", name)) not in (known := self.dataset_names()):
            raise TabularMarkError(
                f'There is no dataset "{name}"{suggestion(name, known)} Add one with `tabularmark dataset add`.'
            )
        settings, suite = self.dataset_files(name)
        return Dataset(name, load(DatasetSettings, settings), suite)

    def grant_records(self, dataset: Dataset) -> dict[str, GrantRecord]:
        """Returns the grant of each buyer who may get the dataset. To stand among its `buyers` is a grant of it all."""
        listed, recorded = dataset.settings.buyers, self.vault.grants.all()
        records = {}
        for buyer in self.vault.buyers.all() if listed is None else self.vault.buyers.named(listed):
            if buyer.retired is None:
                default = GrantRecord(None if buyer.needs_grant and listed is None else Grant())
                records[buyer.name] = recorded.get((buyer.name, dataset.name), default)
        return records

    def grants(self, dataset: Dataset) -> dict[str, Grant]:
        """Returns who gets the dataset today, and what of it."""
        return {buyer: grant for buyer, record in self.grant_records(dataset).items() if (grant := record.in_force)}

    def schedules(self) -> tuple[dict[str, Schedule], dict[str, str]]:
        """By dataset: the schedules, and why the settings of others do not load."""
        found, faults = {}, {}
        for name in self.dataset_names():
            try:
                if schedule := self.dataset(name).settings.schedule:
                    found[name] = schedule
            except TabularMarkError as error:
                faults[name] = str(error)
        return found, faults

    @property
    def scratch_folder(self) -> Path:
        return self.root / Path(self.settings.scratch).expanduser()

    def clear_abandoned_scratch(self) -> None:
        """Removes the working files of processes that were killed."""
        for folder in self.scratch_folder.glob("run-*"):
            with suppress(Timeout, OSError):
                # A young folder with nothing in it may not have taken its lock yet.
                has_files = any(path.name != "lock" for path in folder.iterdir())
                if has_files or time.time() - folder.stat().st_mtime > 5:
                    with FileLock(folder / "lock", timeout=0):
                        shutil.rmtree(folder)

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """A private folder for working files. Those of a process that was killed go when the next one starts."""
        parent = self.scratch_folder
        parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.clear_abandoned_scratch()
        with (
            tempfile.TemporaryDirectory(dir=parent, prefix="run-", ignore_cleanup_errors=True) as folder,
            FileLock(Path(folder, "lock")),
        ):
            yield Path(folder)
