"""The settings of a workspace and of a dataset, each with its default and its description.

A field's `description` is the help of its flag, its comment in a starter file and its row in docs/settings.md, which
`make reference` writes. Its first example is what a starter file shows while the setting is left out.
"""

import codecs
import re
from typing import Annotated, ClassVar, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    field_validator,
    model_validator,
)
from pydantic_settings import BaseSettings, NoDecode, PydanticBaseSettingsSource, SettingsConfigDict

from tabularmark.settings.names import table_name, without_secret
from tabularmark.settings.schedule import Schedule
from tabularmark_core.constraints.plan import Limit, Plan
from tabularmark_core.constraints.relations import ForeignKey, Relations, TableColumn, parse_relation
from tabularmark_core.constraints.wording import parse_rule
from tabularmark_core.errors import TabularMarkError, suggestion
from tabularmark_core.tables.base import Quoting, ReadOptions, tidy_name
from tabularmark_core.tables.cells.typed import Kind
from tabularmark_core.tables.naming import key_columns, stored_key

CopyFormat = Literal["csv", "parquet"]
BuyerFormat = Literal["csv", "parquet", "delta"]

MANIFEST = "manifest.json"
BESIDE = "beside"  # in place of a name: the manifest stands beside its copy's folder, and not in it
PACKAGE = "datapackage.json"

_LARGEST_SHARE_IN_PERCENT = 20  # for `withhold` and `survive_noise`
_NOT_OF_A_PRODUCT = (
    "columns",
    "not_for_sale",
    "marks",
    "rules",
    "withhold",
    "plant",
    "row_id",
    "known_by",
    "read",
    "query",
    "append",
)
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "ctrl-a": "\x01", "^a": "\x01", "\\001": "\x01", "\\x01": "\x01"}


def _split_at_spaces(value: object) -> object:
    return value.split() if isinstance(value, str) else value


def _checked_share(share: str) -> str:
    """Checks a percentage, and returns it without spaces."""
    found = re.fullmatch(r"(\d*\.?\d+) ?%", share.strip())
    if not (found and 0 < float(found[1]) <= _LARGEST_SHARE_IN_PERCENT):
        raise TabularMarkError(f"give a percentage, such as 1%, and at most {_LARGEST_SHARE_IN_PERCENT}%.")
    return f"{found[1]}%"


def _fraction(share: str | None) -> float:
    """Returns 0.01 for "1%", and 0 for None."""
    return float((share or "0").removesuffix("%")) / 100


Share = Annotated[str, AfterValidator(_checked_share)]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class S3Settings(_Section):
    """How to reach S3, for the workspace or for one buyer."""

    endpoint: Annotated[str, Field(pattern=r"^https?://"), AfterValidator(without_secret)] | None = Field(
        None, description="The S3 server, if not Amazon's."
    )
    region: str | None = Field(None, description="The bucket's region.")
    profile: str | None = Field(None, description="The AWS profile to log in with.")
    encryption: Literal["AES256", "aws:kms"] | None = Field(
        None, description="`AES256` or `aws:kms`, if not the bucket's own. A buyer's KMS key replaces it and `kms_key`."
    )
    kms_key: str | None = Field(None, description="The KMS key that encrypts files. It implies `aws:kms`.")
    role: Annotated[str, Field(pattern=r"^arn:[\w-]+:iam::\d+:role/\S+$")] | None = Field(
        None, description="The AWS role to assume."
    )
    external_id: str | None = Field(None, description="The external id that the role asks for.")
    acl: Literal["bucket-owner-full-control"] | None = Field(
        None, description="`bucket-owner-full-control`, if the bucket asks for it."
    )

    def for_another_owner(self, on_this_server: bool) -> "S3Settings":
        """Returns those of these settings that also hold for someone else's bucket.

        Our role has no rights in that bucket, and its owner could not read under our KMS key.
        """
        shared = {"profile", "acl"}
        if self.encryption == "AES256":
            shared.add("encryption")
        if on_this_server:
            shared |= {"endpoint", "region"}
        elif not self.endpoint:
            shared.add("region")
        return S3Settings(**self.model_dump(include=shared))

    def overridden_by(self, other: "S3Settings") -> "S3Settings":
        """Returns these settings, with those that `other` sets in their place.

        `encryption` and `kms_key` are one choice, so whoever makes it replaces both. A role brings its own external id.
        """
        changes = other.model_dump(exclude_none=True)
        if other.encryption == "AES256" or other.kms_key:
            changes |= {"encryption": other.encryption, "kms_key": other.kms_key}
        if other.role:
            changes["external_id"] = other.external_id
        return self.model_copy(update=changes)


class Access(_Section):
    """How to reach a store other than S3."""

    credentials: str | None = Field(None, description="The name of the variable that holds the store's login.")
    host_key: Annotated[str, Field(pattern=r"^SHA256:[A-Za-z0-9+/]{43}$")] | None = Field(
        None, description="The SFTP server's `SHA256:` fingerprint, if it is not in `~/.ssh/known_hosts`."
    )
    endpoint: Annotated[str, Field(pattern=r"^https?://[^?@]*$")] | None = Field(
        None, description="The Google Cloud Storage or Azure server, if not the usual one."
    )

    @field_validator("credentials")
    @classmethod
    def _names_a_variable(cls, name: str | None) -> str | None:
        if name is not None and not re.fullmatch(r"[A-Z_][A-Z0-9_]{0,80}", name):
            raise TabularMarkError("give the name of a variable, in capitals, and put the secret itself in that.")
        return name


class Settings(BaseSettings):
    """The settings of a workspace, from `tabularmark.yaml` and the `TABULARMARK_*` variables."""

    model_config = SettingsConfigDict(
        env_prefix="TABULARMARK_", env_nested_delimiter="_", env_nested_max_split=1, env_ignore_empty=True, frozen=True
    )

    name: str = Field(
        "tabularmark",
        pattern=r"^[A-Za-z0-9][A-Za-z0-9-]{0,40}$",
        description="Names the deployments and events, for workspaces that share a Prefect server.",
    )
    vault: SecretStr = Field(
        SecretStr("vault.db"), description="A SQLite file, or `postgresql://user@host/database` (extra `postgres`)."
    )
    key_file: str = Field(
        "master.key",
        description="The master key, as 64 hex digits. `TABULARMARK_MASTER_KEY` holds the key itself, and wins.",
    )
    deliveries: str = Field(
        "deliveries", description="Where copies go. Like `suspects` and `reports`, a folder or a store's address."
    )
    suspects: str = Field("suspects", description="Where suspects are dropped.")
    reports: str = Field("reports", description="Where reports go.")
    scratch: str = Field(
        ".scratch",
        description="Working files: about three times the source or the suspect, and far less with Dask. "
        "It holds unmarked data while a release runs.",
    )
    alerts: Annotated[list[SecretStr], NoDecode, BeforeValidator(_split_at_spaces)] = Field(
        [], description="Apprise URLs. `TABULARMARK_ALERTS` takes them separated by spaces."
    )
    timestamps: SecretStr | None = Field(  # a secret, as the URL may hold a login
        None,
        description="The URL of an RFC 3161 authority that stamps commitments.",
        examples=["https://tsa.example.com"],
    )
    s3: S3Settings = Field(
        S3Settings(),
        description="How to reach S3. Credentials, and whatever is left out, come from boto3's usual chain.",
        examples=[{"endpoint": "https://s3.example.com", "region": "eu-north-1", "encryption": "AES256"}],
    )
    sftp: Access = Field(Access(), description="How to reach SFTP.")
    gcs: Access = Field(Access(), description="How to reach Google Cloud Storage.")
    azure: Access = Field(Access(), description="How to reach Azure.")
    uploads: int = Field(4, ge=1, le=64, description="Copies, or parts, written at once without Dask.")
    parallel_runs: int = Field(2, ge=1, description="Flow runs that `serve` starts at once.")
    dask: str | None = Field(
        None,
        description="A Dask scheduler's address, or `local` for processes on this machine (extra `dask`).",
        examples=["local"],
    )
    new_buyers_get: Literal["everything", "nothing"] | None = Field(
        None,
        description="What buyers added from now on get without a grant: `everything` or `nothing`. "
        "Without this, everything unless several datasets are on sale.",
        examples=["nothing"],
    )

    @property
    def scheduler(self) -> str | None:
        """Returns the Dask scheduler that the Python interface uses, if any.

        It starts no `local` cluster, whose workers would each run the caller's script again.
        """
        return None if self.dask == "local" else self.dask

    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        """Lets variables win over the file."""
        return env_settings, init_settings


class ReadSettings(_Section):
    """How a source is read. What is None is told from the file."""

    encoding: str | None = Field(None, description="An encoding such as `cp1252`, for files that are not Unicode.")
    separator: str | None = Field(None, description="One character, `tab` or `ctrl-a`.")
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark: `.` or `,`.")
    header: bool | None = Field(None, description="Whether the first row names the columns.")
    skip_lines: int | None = Field(None, ge=0, description="The lines above the table.")
    sheet: str | None = Field(None, description="The sheet to mark.")
    ragged: Literal["refuse", "keep"] = Field(
        "refuse", description="`keep` delivers lines that are not rows as they are, unmarked."
    )
    quoting: Quoting | None = Field(
        None, description="How cells protect separators and quotes: `double`, `none`, `backslash`, `both` or `escaped`."
    )
    totals: bool | None = Field(None, description="Whether rows of totals are told from data. Without this, they are.")
    header_lines: int | None = Field(
        None, ge=1, le=100, description="The header's lines, with those of units or descriptions."
    )
    day_first: bool | None = Field(
        None, description="Whether `01/04/2025` is in April, where no date of its column shows that."
    )

    @field_validator("separator")
    @classmethod
    def _is_one_byte(cls, separator: str | None) -> str | None:
        if separator is None:
            return None
        separator = _SEPARATOR_NAMES.get(separator.lower(), separator)
        if len(separator.encode()) != 1 or separator in '"\r\n':
            raise ValueError('give one character, such as ";", or the word tab or ctrl-a')
        return separator

    @field_validator("encoding")
    @classmethod
    def _is_encoding(cls, encoding: str | None) -> str | None:
        try:
            return encoding and codecs.lookup(encoding).name
        except LookupError:
            raise ValueError("give an encoding such as utf-8 or cp1252") from None

    def options(self) -> ReadOptions:
        return ReadOptions(**self.model_dump())


class TableSettings(_Section):
    """The settings of one table: a dataset, or one of a product's tables."""

    model_config = ConfigDict(coerce_numbers_to_str=True)  # from Python, a limit or a column's label may be a number

    columns: dict[str, Kind] | None = Field(
        None,
        description="The columns on sale, each as `integer`, `number` or `text`. See `dataset update`. "
        "Without this, those of the last release.",
        examples=[{}],
    )
    not_for_sale: list[str] = Field(
        [], description="Columns that are held back without a warning.", examples=[["cost"]]
    )
    marks: dict[str, str] = Field(
        {}, description="The most that a cell may change, by column: `0.5`, `2%`, `30s` or `category`."
    )
    follow: list[str] = Field(
        [],
        description="Columns that are computed again with a mark, by a formula in `rules`. Other columns never change.",
        examples=[["total"]],
    )
    rules: list[str] | None = Field(  # None means that they were never looked for
        None,
        description="What holds in the source, and must hold in every copy. A release warns of a rule that has lapsed.",
        examples=[[]],
    )
    withhold: Share | None = Field(
        None, description="The most of the source's rows that a copy may lack, such as `1%`.", examples=["1%"]
    )
    plant: bool | str = Field(
        False,
        description="A file of decoy rows, some of which each copy gets, or `true` for those that the vault keeps.",
        examples=["decoys.csv"],
    )
    row_id: str | list[str] | None = Field(
        None, description="A column, or several, that names each row for good.", examples=["id"]
    )
    known_by: list[str] = Field(
        [],
        description="Without a `row_id`, the columns that hold a row's marks in place. `dataset add` guesses them. "
        "Without this, those of the last release, or all.",
        examples=[["day", "shop"]],
    )
    read: ReadSettings = Field(
        ReadSettings(),
        description="How the source is read, where the file leaves that in doubt.",
        examples=[{"separator": ";", "decimal": ","}],
    )

    @field_validator("columns", mode="before")
    @classmethod
    def _may_be_a_list(cls, columns: object) -> object:
        """Gives columns without a kind the narrowest one, so that they are typed by what each source has in them."""
        return dict.fromkeys(columns, "integer") if isinstance(columns, list) else columns

    @field_validator("columns")
    @classmethod
    def _are_tidy(cls, columns: dict[str, Kind] | None) -> dict[str, Kind] | None:
        return columns and {tidy_name(name): kind for name, kind in columns.items()}

    @field_validator("not_for_sale", "known_by")
    @classmethod
    def _are_names(cls, names: list[str]) -> list[str]:
        return list(map(tidy_name, names))

    @field_validator("row_id")
    @classmethod
    def _is_a_list_only_of_several(cls, row_id: str | list[str] | None) -> str | list[str] | None:
        return stored_key(list(dict.fromkeys(map(tidy_name, key_columns(row_id)))))

    @field_validator("marks")
    @classmethod
    def _are_limits(cls, marks: dict[str, str]) -> dict[str, str]:
        return {column: str(Limit.parse(limit)) for column, limit in marks.items()}

    @field_validator("rules")
    @classmethod
    def _are_rules(cls, rules: list[str] | None) -> list[str] | None:
        return rules and [str(parse_rule(rule)) for rule in rules]

    @property
    def is_marked(self) -> bool:
        return bool(self.marks or self.withhold or self.plant)


class KeySettings(_Section):
    """The settings of one of a product's foreign keys."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    orphans: str = Field(
        "0",
        pattern=r"^(\d+|\d*\.?\d+%)$",
        description="The most rows that may refer to no row, as a number or a percentage.",
    )
    rules: list[str] = Field([], description="What copies keep across the key.")
    guessed: bool = Field(
        False, description="Only the values suggest the key, so it counts for nothing until you take this out."
    )

    def most_orphans(self, rows: int) -> int:
        """Returns how many of a table's `rows` may refer to no row."""
        if self.orphans.endswith("%"):
            return int(rows * float(self.orphans[:-1]) / 100)
        return int(self.orphans)


class DatasetSettings(TableSettings):
    """The settings in a dataset's file. With `tables` they are a product's, whose `follow` has TABLE.COLUMN."""

    needs_marks: ClassVar[bool] = True

    source: str | None = Field(
        None,
        description="What `publish` and `assess` take when given no table: a file, a folder of parts or a database.",
        examples=["sales.csv"],
    )
    query: str | None = Field(
        None, description="A SELECT, if the source is the URL of a database.", examples=["select * from sales"]
    )
    newest: bool | Literal["file", "folder"] = Field(
        False,
        description="`true` takes the newest version in the source's folder. `file` or `folder` says which that is.",
        examples=[True],
    )
    tables: dict[str, TableSettings] = Field(
        {}, description="A product's tables. Only these are delivered, and each has the settings of a table."
    )
    keys: dict[str, KeySettings] = Field({}, description="A product's foreign keys, as `CHILD.COLUMN = PARENT.COLUMN`.")
    append: bool = Field(
        False, description="Each source is a further part of one growing table, such as a day's rows.", examples=[True]
    )
    colluders: int = Field(
        5,
        ge=1,
        le=20,
        description="How many buyers may merge their copies, up to 20. More takes more marks, above all in a small "
        "table.",
    )
    trace_from: int = Field(
        1000,
        ge=1,
        description="The rows of the smallest verbatim leak that must be traced. A copy changes about 40 cells in "
        "every so many rows.",
    )
    survive_noise: Share | None = Field(
        None,
        description="The noise, such as `10%`, that proposed marks are sized for. `dataset add` and `assess` try it.",
        examples=["10%"],
    )
    copied_from: list[str] = Field(
        [],
        description="Datasets from whose buyers' copies its sources may be made. Those marks then accuse nobody.",
        examples=[["sales"]],
    )
    not_copied_from: list[str] = Field(
        [],
        description="Datasets of which its sources are no summary of a copy. `publish` asks for this where it cannot "
        "check.",
        examples=[["sales"]],
    )
    buyers: list[str] | None = Field(
        None, description="Who gets the dataset. Without this, all active buyers.", examples=[["acme", "globex"]]
    )
    format: CopyFormat | None = Field(
        None,
        description="`csv` or `parquet`, if copies are not to have the source's format. A buyer's own choice wins.",
        examples=["parquet"],
    )
    manifest: str = Field(
        MANIFEST,
        pattern=rf"^([\w.-]{{1,59}}\.json|{BESIDE})$",
        description="The name of each copy's manifest. pandas opens a folder of Parquet with `_manifest.json` in it. "
        "polars needs `beside`, which writes `RELEASE.manifest.json` next to the folder.",
        examples=[BESIDE],
    )
    if_shrunk: Literal["warn", "refuse"] = Field(
        "warn",
        description="`refuse` stops a source that has lost over a third of the current release's rows.",
        examples=["refuse"],
    )
    new_columns: Literal["hold", "deliver", "refuse"] = Field(
        "hold",
        description="`hold` keeps back a column that a source gains, `deliver` sells it, and `refuse` stops the "
        "source.",
        examples=["refuse"],
    )
    if_marks_move: Literal["refuse", "deliver"] = Field(
        "refuse",
        description="`deliver` lets a release through that gives a tenth of the rows other marks, and so shows them.",
        examples=["deliver"],
    )
    samples_only: bool = Field(
        False, description="Deliver nothing but samples (`buyer grant --sample`). Then the dataset needs no marks."
    )
    if_untraceable: Literal["refuse", "deliver"] = Field(
        "refuse",
        description="`deliver` sells a table, or a grant of it, even if a whole copy would not name its buyer.",
        examples=["deliver"],
    )
    keep_days: int | None = Field(
        None,
        ge=1,
        description="Delivered copies are removed after this many days, but for each buyer's last.",
        examples=[30],
    )
    schedule: Schedule | None = Field(
        None,
        description="When `serve` or a work pool publishes. It needs a `source`.",
        examples=[{"cron": "0 6 * * MON", "timezone": "UTC"}],
    )

    @field_validator("source")
    @classmethod
    def _has_no_secret(cls, source: str | None) -> str | None:
        return source and without_secret(source)

    @field_validator("keys")
    @classmethod
    def _are_keys(cls, keys: dict[str, KeySettings]) -> dict[str, KeySettings]:
        return {str(ForeignKey.parse(key)): settings for key, settings in keys.items()}

    @model_validator(mode="after")
    def _has_marks(self) -> "DatasetSettings":
        tables = self.tables.values() if self.tables else [self]
        if self.samples_only and (self.tables or self.append):
            raise TabularMarkError("`samples_only` is for a single table that is no feed. Take it out.")
        if self.needs_marks and not self.samples_only and not any(table.is_marked for table in tables):
            raise TabularMarkError("copies must differ in something. Set `marks`, `withhold` or `plant`.")
        return self

    @model_validator(mode="after")
    def _is_a_sound_product(self) -> "DatasetSettings":
        if self.tables:
            self._refuse_settings_of_one_table()
            self._require_plain_table_names()
            if self.manifest == PACKAGE:
                raise TabularMarkError(
                    f"a product's copies have a {PACKAGE} of their own. Name the `manifest` otherwise."
                )
        self._require_sound_keys()
        return self

    @model_validator(mode="after")
    def _has_something_to_schedule(self) -> "DatasetSettings":
        if self.schedule and not self.source:
            raise TabularMarkError("a `schedule` needs a `source` to publish.")
        return self

    def _refuse_settings_of_one_table(self) -> None:
        for name in _NOT_OF_A_PRODUCT:
            if name in self.model_fields_set and getattr(self, name) != DatasetSettings.model_fields[name].default:
                fix = "Set it under one of its `tables`" if name in TableSettings.model_fields else "Take it out"
                raise TabularMarkError(f"a product has no `{name}`. {fix}.")

    def _require_plain_table_names(self) -> None:
        for name in self.tables:
            if name != table_name(name):
                raise TabularMarkError(f'"{name}" cannot name a table. Write "{table_name(name)}".')

    def _require_sound_keys(self) -> None:
        """Checks that `keys` and `follow` name known tables, and that no mark changes a key."""
        relations = self.relations()
        for table, _ in relations.key_columns | relations.follow:
            if table not in self.tables:
                raise TabularMarkError(f'there is no table "{table}" under `tables`{suggestion(table, self.tables)}')
        for table, name in relations.key_columns:
            settings = self.tables[table]
            if name in settings.marks or name in settings.follow or (table, name) in relations.follow:
                raise TabularMarkError(f"{table}.{name} is a key, so it must not change. Mark another column.")

    @property
    def must_trace(self) -> bool:
        return self.if_untraceable == "refuse"

    def relations(self) -> Relations:
        """Returns what ties a product's tables together: its keys, their rules, and the columns that follow."""
        keys = {ForeignKey.parse(key): settings for key, settings in self.keys.items()}
        sure = [key for key, settings in keys.items() if not settings.guessed]
        guessed = [key for key, settings in keys.items() if settings.guessed]
        rules = [parse_relation(key, rule) for key in sure for rule in keys[key].rules]
        follow = self.follow if self.tables else []
        return Relations(sure, rules, frozenset(map(TableColumn.parse, follow)), guessed)

    def of_table(self, name: str) -> "DatasetSettings":
        """Returns the settings of one of a product's tables, as those of a dataset."""
        return self.model_copy(update={**dict(self.tables[name]), "source": None, "tables": {}, "keys": {}})

    def plan(self) -> Plan:
        """Returns what the method needs of these settings to choose marks."""
        limits = {column: Limit.parse(limit) for column, limit in self.marks.items()}
        rules = None if self.rules is None else list(dict.fromkeys(map(parse_rule, self.rules)))
        return Plan(
            limits=limits,
            row_id=key_columns(self.row_id),
            colluders=self.colluders,
            trace_from=self.trace_from,
            follow=self.follow,
            rules=rules,
            withhold=_fraction(self.withhold),
            plant=bool(self.plant),
            survive_noise=_fraction(self.survive_noise),
            append=self.append,
            must_trace=self.must_trace,
            known_by=tuple(self.known_by),
        )


class DraftSettings(DatasetSettings):
    """The settings of a dataset that is being added, whose marks may be yet to be proposed."""

    needs_marks: ClassVar[bool] = False
