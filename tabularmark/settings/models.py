"""What can be set. docs/settings.md explains each field."""

import codecs
import re
from typing import Annotated, Literal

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
_MOST_PERCENT = 20  # percent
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


def _words(value: object) -> object:
    return value.split() if isinstance(value, str) else value


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class S3Settings(_Section):
    endpoint: Annotated[str, Field(pattern=r"^https?://"), AfterValidator(without_secret)] | None = None
    region: str | None = None
    profile: str | None = None
    encryption: Literal["AES256", "aws:kms"] | None = None
    kms_key: str | None = None
    role: Annotated[str, Field(pattern=r"^arn:[\w-]+:iam::\d+:role/\S+$")] | None = None
    external_id: str | None = None
    acl: Literal["bucket-owner-full-control"] | None = None

    def for_another_owner(self, on_this_server: bool) -> "S3Settings":
        """Our role has no rights in a bucket that is not ours, and its owner could not read under our KMS key."""
        shared = {"profile", "acl"} | ({"encryption"} if self.encryption == "AES256" else set())
        shared |= {"endpoint", "region"} if on_this_server else set() if self.endpoint else {"region"}
        return S3Settings(**self.model_dump(include=shared))

    def overridden_by(self, other: "S3Settings") -> "S3Settings":
        """`encryption` and `kms_key` are one choice, so whoever makes it replaces both."""
        changes = other.model_dump(exclude_none=True)
        if other.encryption == "AES256" or other.kms_key:
            changes |= {"encryption": other.encryption, "kms_key": other.kms_key}
        return self.model_copy(update=changes | ({"external_id": other.external_id} if other.role else {}))


class Access(_Section):
    """To a store other than S3."""

    credentials: str | None = None  # the name of a variable
    host_key: Annotated[str, Field(pattern=r"^SHA256:[A-Za-z0-9+/]{43}$")] | None = None
    endpoint: Annotated[str, Field(pattern=r"^https?://[^?@]*$")] | None = None

    @field_validator("credentials")
    @classmethod
    def _names_a_variable(cls, name: str | None) -> str | None:
        if name is not None and not re.fullmatch(r"[A-Z_][A-Z0-9_]{0,80}", name):
            raise TabularMarkError("give the name of a variable, in capitals, and put the secret itself in that.")
        return name


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="TABULARMARK_", env_nested_delimiter="_", env_nested_max_split=1, env_ignore_empty=True, frozen=True
    )

    name: str = Field("tabularmark", pattern=r"^[A-Za-z0-9][A-Za-z0-9-]{0,40}$")
    vault: SecretStr = SecretStr("vault.db")
    key_file: str = "master.key"
    deliveries: str = "deliveries"
    suspects: str = "suspects"
    reports: str = "reports"
    scratch: str = ".scratch"
    alerts: Annotated[list[SecretStr], NoDecode, BeforeValidator(_words)] = []
    timestamps: SecretStr | None = None  # the URL of an RFC 3161 authority, which may hold a login
    s3: S3Settings = S3Settings()
    sftp: Access = Access()
    gcs: Access = Access()
    azure: Access = Access()
    uploads: int = Field(4, ge=1, le=64)
    parallel_runs: int = Field(2, ge=1)
    dask: str | None = None
    new_buyers_get: Literal["everything", "nothing"] | None = None  # None: everything, unless several are on sale

    @property
    def scheduler(self) -> str | None:
        """For the Python interface. The workers of a `local` cluster would each run the caller's script again."""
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
        """Variables win over the file."""
        return env_settings, init_settings


class ReadSettings(_Section):
    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    header: bool | None = None
    skip_lines: int | None = Field(None, ge=0)
    sheet: str | None = None
    ragged: Literal["refuse", "keep"] = "refuse"
    quoting: Quoting | None = None
    totals: bool | None = None
    header_lines: int | None = Field(None, ge=1, le=100)
    day_first: bool | None = None

    @field_validator("separator")
    @classmethod
    def _is_one_byte(cls, separator: str | None) -> str | None:
        separator = separator and _SEPARATOR_NAMES.get(separator.lower(), separator)
        if separator is not None and (len(separator.encode()) != 1 or separator in '"\r\n'):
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


def _is_a_share(share: str) -> str:
    found = re.fullmatch(r"(\d*\.?\d+) ?%", share.strip())
    if not (found and 0 < float(found[1]) <= _MOST_PERCENT):
        raise TabularMarkError(f"give a percentage, such as 1%, and at most {_MOST_PERCENT}%.")
    return f"{found[1]}%"


Share = Annotated[str, AfterValidator(_is_a_share)]


class TableSettings(_Section):
    """Of a dataset, or of one of a product's tables."""

    model_config = ConfigDict(coerce_numbers_to_str=True)  # from Python, a limit or a column's label may be a number

    columns: dict[str, Kind] | None = None  # those on sale. None: those of the last release
    not_for_sale: list[str] = []
    marks: dict[str, str] = {}
    follow: list[str] = []
    rules: list[str] | None = None  # None: they were never looked for
    withhold: Share | None = None
    plant: bool | str = False  # a file of decoys, or true for those that are in the vault
    row_id: str | list[str] | None = None
    known_by: list[str] = []  # without a `row_id`, the columns that hold a row's marks in place
    read: ReadSettings = ReadSettings()

    @field_validator("columns", mode="before")
    @classmethod
    def _may_be_a_list(cls, columns: object) -> object:
        """A column without a kind is typed by what each source has in it."""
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
    model_config = ConfigDict(coerce_numbers_to_str=True)

    orphans: str = Field("0", pattern=r"^(\d+|\d*\.?\d+%)$")  # the most rows that may refer to no row, or their share
    rules: list[str] = []
    guessed: bool = False  # only the values suggest it, so it counts for nothing yet

    def most_orphans(self, rows: int) -> int:
        return int(rows * float(self.orphans[:-1]) / 100) if self.orphans.endswith("%") else int(self.orphans)


class DatasetSettings(TableSettings):
    """With `tables` they are a product's, whose `follow` names columns as TABLE.COLUMN."""

    source: str | None = None  # None: each release is given its table
    query: str | None = None  # then `source` is a database
    newest: bool | Literal["file", "folder"] = False
    tables: dict[str, TableSettings] = {}
    keys: dict[str, KeySettings] = {}
    append: bool = False  # each source is a further part of one table
    colluders: int = Field(5, ge=1, le=20)
    trace_from: int = Field(1000, ge=1)
    survive_noise: Share | None = None
    copied_from: list[str] = []  # datasets from whose copies its sources may be made
    not_copied_from: list[str] = []  # datasets of which it is no copy's summary, where that cannot be checked
    buyers: list[str] | None = None
    format: CopyFormat | None = None
    manifest: str = Field(MANIFEST, pattern=rf"^([\w.-]{{1,59}}\.json|{BESIDE})$")
    if_shrunk: Literal["warn", "refuse"] = "warn"
    new_columns: Literal["hold", "deliver", "refuse"] = "hold"
    if_marks_move: Literal["refuse", "deliver"] = "refuse"
    if_untraceable: Literal["refuse", "deliver"] = "refuse"
    keep_days: int | None = Field(None, ge=1)
    schedule: Schedule | None = None

    @field_validator("source")
    @classmethod
    def _has_no_secret(cls, source: str | None) -> str | None:
        return source and without_secret(source)

    @field_validator("keys")
    @classmethod
    def _are_keys(cls, keys: dict[str, KeySettings]) -> dict[str, KeySettings]:
        return {str(ForeignKey.parse(key)): own for key, own in keys.items()}

    @model_validator(mode="after")
    def _has_marks(self) -> "DatasetSettings":
        if not any(own.is_marked for own in self.tables.values() or [self]):
            raise TabularMarkError("copies must differ in something. Set `marks`, `withhold` or `plant`.")
        return self

    @model_validator(mode="after")
    def _is_a_product_or_a_table(self) -> "DatasetSettings":
        for name in (name for name in _NOT_OF_A_PRODUCT if self.tables and name in self.model_fields_set):
            if getattr(self, name) != DatasetSettings.model_fields[name].default:
                fix = "Set it under one of its `tables`" if name in TableSettings.model_fields else "Take it out"
                raise TabularMarkError(f"a product has no `{name}`. {fix}.")
        for name in (name for name in self.tables if name != table_name(name)):
            raise TabularMarkError(f'"{name}" cannot name a table. Write "{table_name(name)}".')
        if self.tables and self.manifest == PACKAGE:
            raise TabularMarkError(f"a product's copies have a {PACKAGE} of their own. Name the `manifest` otherwise.")
        relations = self.relations()
        for table in {own.table for own in relations.key_columns | relations.follow} - self.tables.keys():
            raise TabularMarkError(f'there is no table "{table}" under `tables`{suggestion(table, self.tables)}')
        for table, name in relations.key_columns:
            if name in (*self.tables[table].marks, *self.tables[table].follow) or (table, name) in relations.follow:
                raise TabularMarkError(f"{table}.{name} is a key, so it must not change. Mark another column.")
        return self

    @model_validator(mode="after")
    def _has_something_to_schedule(self) -> "DatasetSettings":
        if self.schedule and not self.source:
            raise TabularMarkError("a `schedule` needs a `source` to publish.")
        return self

    @property
    def must_trace(self) -> bool:
        return self.if_untraceable == "refuse"

    def relations(self) -> Relations:
        keys = {ForeignKey.parse(key): own for key, own in self.keys.items()}
        sure, guessed = [key for key in keys if not keys[key].guessed], [key for key in keys if keys[key].guessed]
        rules = [parse_relation(key, rule) for key in sure for rule in keys[key].rules]
        return Relations(sure, rules, frozenset(map(TableColumn.parse, self.follow if self.tables else ())), guessed)

    def of_table(self, name: str) -> "DatasetSettings":
        """A product's table, as a dataset."""
        return self.model_copy(update={**dict(self.tables[name]), "source": None, "tables": {}, "keys": {}})

    def plan(self) -> Plan:
        limits = {column: Limit.parse(limit) for column, limit in self.marks.items()}
        rules = None if self.rules is None else list(dict.fromkeys(map(parse_rule, self.rules)))
        withhold, noise = (float((own or "0").removesuffix("%")) / 100 for own in (self.withhold, self.survive_noise))
        return Plan(
            limits=limits,
            row_id=key_columns(self.row_id),
            colluders=self.colluders,
            trace_from=self.trace_from,
            follow=self.follow,
            rules=rules,
            withhold=withhold,
            plant=bool(self.plant),
            survive_noise=noise,
            append=self.append,
            must_trace=self.must_trace,
            known_by=tuple(self.known_by),
        )
