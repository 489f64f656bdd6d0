"""The inside of a workspace: a folder with `tabularmark.yaml`, and the vault and storage that it names."""

import shutil
import tempfile
import time
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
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

_SETTINGS_FILE = "tabularmark.yaml"
_LOCKING_SECONDS = 5  # an empty scratch folder that is younger may not have taken its lock yet


@dataclass(frozen=True)
class Dataset:
    """A dataset, a product or one of a product's tables: its settings, and the path of its suite."""

    name: str
    settings: DatasetSettings
    suite: Path

    @property
    def suites(self) -> Path:
        """The folder in which a product has one for each table."""
        return self.suite.with_name(f"{self.name}.suites")

    @property
    def tables(self) -> dict[str, "Dataset"]:
        """A product's tables by name, each as a dataset. A single table has none."""
        return {
            name: Dataset(of_product(self.name, name), self.settings.of_table(name), self.suites / f"{name}.json")
            for name in self.settings.tables
        }


@dataclass(frozen=True)
class WorkspaceFolder:
    """A workspace's folder and settings, from which its datasets, its vault and its stores are opened."""

    root: Path
    settings: Settings
    needs_key: bool = True  # its vault does not open without the master key

    @classmethod
    def open(cls, folder: str | Path | None = None) -> "WorkspaceFolder":
        """Opens the workspace in `folder`, or else the nearest one from the current folder upwards."""
        candidates = [Path(folder).absolute()] if folder else [Path.cwd(), *Path.cwd().parents]
        for root in candidates:
            if (root / _SETTINGS_FILE).is_file():
                return cls(root, load(Settings, root / _SETTINGS_FILE))
        raise TabularMarkError(
            f"{folder or Path.cwd()} is not a workspace: it has no {_SETTINGS_FILE}. "
            "Name the folder of one, or make one with `tabularmark init` or `Workspace.create`."
        )

    @classmethod
    def unlock(cls, folder: str | Path | None = None) -> "WorkspaceFolder":
        """Opens a workspace and its vault, so that a wrong key is met before any slow work."""
        workspace = cls.open(folder)
        _ = workspace.vault
        return workspace

    @classmethod
    def for_listing(cls, folder: str | Path | None = None) -> "WorkspaceFolder":
        """Opens a workspace for staff who have no master key. They can read all that the vault does not encrypt."""
        return replace(cls.open(folder), needs_key=False)

    @classmethod
    def create(cls, root: Path) -> "WorkspaceFolder":
        """Makes a workspace in `root`. It adds what is missing, and replaces nothing."""
        root.mkdir(parents=True, exist_ok=True)
        if not (root / _SETTINGS_FILE).exists():
            (root / _SETTINGS_FILE).write_text(starter.WORKSPACE)
        workspace = cls.open(root)
        workspace._ignore_in_git()
        Database.create(workspace.vault_url, workspace.keys)
        for location in (workspace.deliveries, workspace.suspects, workspace.reports):
            if isinstance(location, LocalLocation):
                location.path.mkdir(parents=True, exist_ok=True)
        return workspace

    def _ignore_in_git(self) -> None:
        """Adds the key, the vault and the folders of data to `.gitignore`, unless they are there."""
        key = self.keys.file.name
        file = self.root / ".gitignore"
        present = file.read_bytes().decode(errors="replace").splitlines() if file.exists() else []
        wanted = [key, f"{key}.*", "vault.db*", "deliveries/", "suspects/", "reports/", ".prefect/", ".scratch/"]
        if missing := [line for line in wanted if line not in present]:
            with file.open("a") as gitignore:
                if present:
                    gitignore.write("\n")
                gitignore.write("\n".join(missing) + "\n")

    @property
    def vault_url(self) -> URL:
        return vault_url(self.settings.vault.get_secret_value(), self.root)

    @property
    def keys(self) -> KeySource:
        return KeySource(self.root / Path(self.settings.key_file).expanduser())

    @cached_property
    def vault(self) -> Vault:
        return Vault(Database(self.vault_url, self.keys, self.needs_key))

    def locate(self, uri: str, delivery: Destination | None = None) -> Location:
        """Returns the place at a path or an address.

        It is reached with the workspace's own access, or with that in the `delivery` of a buyer with their own store.
        """
        settings = self.settings
        delivery = delivery or Destination()
        if delivery.to:
            access = delivery.access
            s3 = self._s3_for_buyers_bucket(uri, delivery.s3) if uri.startswith("s3://") else settings.s3
        else:
            access_by_scheme = {"sftp": settings.sftp, "gs": settings.gcs, "az": settings.azure}
            access = access_by_scheme.get(uri.partition("://")[0], Access())
            s3 = settings.s3
        return locate(uri, self.root, s3.overridden_by(delivery.s3), access)

    def _s3_for_buyers_bucket(self, uri: str, buyer_s3: S3Settings) -> S3Settings:
        """Returns those of the workspace's S3 settings that hold for a bucket that a buyer has named."""
        workspace_s3 = self.settings.s3
        bucket = uri.split("/")[2]
        if buyer_s3.endpoint not in (None, workspace_s3.endpoint):
            return workspace_s3.for_another_owner(on_this_server=False)
        workspace_places = (self.settings.deliveries, self.settings.suspects, self.settings.reports)
        if any(f"{place}/".startswith(f"s3://{bucket}/") for place in workspace_places):
            return workspace_s3
        # A buyer who names no endpoint may mean the workspace's server or not, so that server is asked for the bucket.
        login = workspace_s3.for_another_owner(on_this_server=True).overridden_by(buyer_s3)
        on_this_server = bool(buyer_s3.endpoint or (workspace_s3.endpoint and has_bucket(login, bucket)))
        return workspace_s3.for_another_owner(on_this_server)

    @property
    def deliveries(self) -> Location:
        return self.locate(self.settings.deliveries)

    def destination(self, delivery: Destination) -> Location:
        """Returns the place under which a buyer with this delivery has their folder."""
        return self.locate(delivery.to or self.settings.deliveries, delivery)

    def home(self, buyer: Buyer, dataset: str) -> Location:
        """Returns the folder of all a buyer's deliveries of a dataset."""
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
        """Returns the paths of a dataset's settings and of its suite."""
        return self.root / "datasets" / f"{name}.yaml", self.root / "datasets" / f"{name}.suite.json"

    def dataset(self, name: str) -> Dataset:
        """Loads a dataset or a product from its settings, as they are now."""
        name = unicodedata.normalize("NFC", name)
        known = self.dataset_names()
        if name not in known:
            raise TabularMarkError(
                f'There is no dataset "{name}"{suggestion(name, known)} Add one with `tabularmark dataset add`.'
            )
        settings, suite = self.dataset_files(name)
        return Dataset(name, load(DatasetSettings, settings), suite)

    def grant_records(self, dataset: Dataset) -> dict[str, GrantRecord]:
        """Returns the grant of each buyer who may get the dataset. To stand among its `buyers` is a grant of it all."""
        listed = dataset.settings.buyers
        recorded = self.vault.grants.all()
        buyers = self.vault.buyers.all() if listed is None else self.vault.buyers.named(listed)
        records = {}
        for buyer in buyers:
            if buyer.retired is None:
                gets_all_by_default = listed is not None or not buyer.needs_grant
                default = GrantRecord(Grant() if gets_all_by_default else None)
                record = recorded.get((buyer.name, dataset.name), default)
                is_ruled_out = dataset.settings.samples_only and record.grant and not record.grant.sample
                records[buyer.name] = GrantRecord(None) if is_ruled_out else record
        return records

    def grants(self, dataset: Dataset) -> dict[str, Grant]:
        """Returns who gets the dataset today, and what of it."""
        grants = {}
        for buyer, record in self.grant_records(dataset).items():
            if grant := record.in_force:
                grants[buyer] = grant
        return grants

    def schedules(self) -> tuple[dict[str, Schedule], dict[str, str]]:
        """Returns the schedule of each dataset that has one, and the fault of each whose settings do not load."""
        schedules = {}
        faults = {}
        for name in self.dataset_names():
            try:
                if schedule := self.dataset(name).settings.schedule:
                    schedules[name] = schedule
            except TabularMarkError as error:
                faults[name] = str(error)
        return schedules, faults

    @property
    def scratch_folder(self) -> Path:
        return self.root / Path(self.settings.scratch).expanduser()

    def clear_abandoned_scratch(self) -> None:
        """Removes the working files of processes that were killed."""
        for folder in self.scratch_folder.glob("run-*"):
            with suppress(Timeout, OSError):
                has_files = any(path.name != "lock" for path in folder.iterdir())
                if has_files or time.time() - folder.stat().st_mtime > _LOCKING_SECONDS:
                    with FileLock(folder / "lock", timeout=0):
                        shutil.rmtree(folder)

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """Yields a private folder for working files. Those of a process that was killed go when the next one starts."""
        parent = self.scratch_folder
        parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.clear_abandoned_scratch()
        with (
            tempfile.TemporaryDirectory(dir=parent, prefix="run-", ignore_cleanup_errors=True) as folder,
            FileLock(Path(folder, "lock")),
        ):
            yield Path(folder)
