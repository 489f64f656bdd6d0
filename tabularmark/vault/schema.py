"""The vault's tables as of the newest migration. Times are seconds since 1970."""

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    Date,
    Double,
    ForeignKey,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    UniqueConstraint,
)

REVISION = "0011"
VERSION_TABLE = "tabularmark_version"

metadata = MetaData()

# One row. Its secret keys the audit trail, and proves the master key; locking the row makes writers take turns.
keyring = Table(
    "keyring",
    metadata,
    Column("name", Text, primary_key=True),
    Column("secret", LargeBinary, nullable=False),
    Column("audit_head", Text, nullable=False),
)

buyers = Table(
    "buyers",
    metadata,
    Column("name", Text, primary_key=True),
    Column("secret", LargeBinary, nullable=False),  # the seed
    Column("added", Double, nullable=False),
    Column("retired", Double),
    Column("delivery", JSON, nullable=False),
    Column("display_name", Text),
    Column("needs_grant", Boolean),
)

datasets = Table(
    "datasets",
    metadata,
    Column("name", Text, primary_key=True),
    Column("secret", LargeBinary, nullable=False),  # the key
)

releases = Table(
    "releases",
    metadata,
    Column("name", Text, primary_key=True),
    Column("dataset", Text, ForeignKey("datasets.name"), nullable=False),
    Column("number", Integer, nullable=False),
    Column("source_digest", Text, nullable=False),  # keyed, so that it confirms no guess at the source
    Column("created", Double, nullable=False),
    Column("details", JSON, nullable=False),
    Column("secret", LargeBinary, nullable=False),  # the index of its codebook's segments
    Column("published", Double),  # when it last became the current one
    Column("recalled", Double),
    Column("forgotten", Double),  # the row stays for those that refer to it
    Column("kept_rows", BigInteger),  # 0 leaves tracing nothing to compare with
    UniqueConstraint("dataset", "source_digest", name="one_release_for_a_source"),
)

# Pieces of codebooks. A dataset's releases share them, and they never change.
segments = Table(
    "segments",
    metadata,
    Column("name", Text, primary_key=True),
    Column("dataset", Text, ForeignKey("datasets.name"), nullable=False, index=True),
    Column("secret", LargeBinary, nullable=False),
)

# A row stands here before its copy is written, so a copy that left just before a crash is still traced.
copies = Table(
    "copies",
    metadata,
    Column("release", Text, ForeignKey("releases.name"), primary_key=True),
    Column("buyer", Text, ForeignKey("buyers.name"), primary_key=True, index=True),
    Column("uri", Text),
    Column("sha256", Text),
    Column("changed_cells", BigInteger),
    Column("delivered", Double),
    Column("stamp", Text),  # a digest of its folder's listing when it was last known to be whole
    Column("grants", JSON(none_as_null=True)),  # all that it was ever made under; none for just the whole table
    Column("state", Text, nullable=False, server_default="owed"),  # a `CopyState`
)

# Suspect files that were entered for investigation.
drops = Table(
    "drops",
    metadata,
    Column("id", Text, primary_key=True),
    Column("uri", Text, nullable=False),  # percent-encoded, as a file's name may be any bytes
    Column("again", Boolean, nullable=False),
    Column("seen", Double, nullable=False),
    Column("announced", Double, nullable=False),
    Column("due", Double, nullable=False),
    Column("attempts", Integer, nullable=False),
    Column("sha256", Text, index=True),
    Column("closed", Double),
)

findings = Table(
    "findings",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("created", Double, nullable=False),
    Column("file", Text, nullable=False),
    Column("sha256", Text),
    Column("finding", JSON),
    Column("error", Text),
    Column("report", Text),
)

alerts = Table(
    "alerts",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("created", Double, nullable=False),
    Column("title", Text, nullable=False),
    Column("body", Text, nullable=False),
    Column("reached", JSON, nullable=False),  # digests of the receivers that have it
    Column("attempts", Integer, nullable=False),
    Column("due", Double, nullable=False),
    Column("delivered", Double),
    Column("buyer", Text),  # makes it a notice to that buyer, and to no one else
)

audit = Table(
    "audit",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("entry", Text, nullable=False),
    Column("seal", Text, nullable=False),
)

# A vault that exists may share its database, so tables from 0003 on have names that no one else will have taken.
attempts = Table(
    "tabularmark_attempts",
    metadata,
    Column("id", Text, primary_key=True),
    Column("dataset", Text, nullable=False),
    Column("began", Double, nullable=False),
    Column("alive", Double, nullable=False),
)

moments = Table(
    "tabularmark_moments",
    metadata,
    Column("name", Text, primary_key=True),
    Column("at", Double, nullable=False),
)

# Each dataset's decoys, as last supplied. A release's codebook has its own copy of those that it plants.
decoys = Table(
    "tabularmark_decoys",
    metadata,
    Column("name", Text, primary_key=True),
    Column("secret", LargeBinary, nullable=False),
)

# A buyer without a row here gets the whole dataset, or with `needs_grant` none of it.
grants = Table(
    "tabularmark_grants",
    metadata,
    Column("buyer", Text, ForeignKey("buyers.name"), primary_key=True),
    Column("dataset", Text, primary_key=True),
    Column("terms", JSON(none_as_null=True)),  # none once it is revoked
    Column("until", Date),  # its last day, in UTC
)

# Marks of `dataset` that the source of `release` had from a buyer's copy.
overlaps = Table(
    "tabularmark_overlaps",
    metadata,
    Column("name", Text, primary_key=True),
    Column("dataset", Text, ForeignKey("datasets.name"), nullable=False),
    Column("release", Text, ForeignKey("releases.name"), nullable=False),
    Column("secret", LargeBinary, nullable=False),
)

# Each delivery to a buyer, numbered from 1 for each dataset.
ledger = Table(
    "tabularmark_ledger",
    metadata,
    Column("dataset", Text, primary_key=True),
    Column("buyer", Text, ForeignKey("buyers.name"), primary_key=True),
    Column("sequence", Integer, primary_key=True, autoincrement=False),
    Column("release", Text, ForeignKey("releases.name"), nullable=False),
    Column("state", Text, nullable=False),
    Column("created", Double, nullable=False),
    Column("facts", JSON, nullable=False),
)

# What a buyer of changes has after the delivery with that sequence. Only their last is kept.
holdings = Table(
    "tabularmark_holdings",
    metadata,
    Column("name", Text, primary_key=True),
    Column("dataset", Text, nullable=False),
    Column("buyer", Text, ForeignKey("buyers.name"), nullable=False),
    Column("sequence", Integer, nullable=False),
    Column("roster", Text),
    Column("secret", LargeBinary, nullable=False),
)

# Segments of rosters. A roster stays for as long as a holding stands on it.
rosters = Table(
    "tabularmark_rosters",
    metadata,
    Column("name", Text, primary_key=True),
    Column("dataset", Text, nullable=False),
    Column("roster", Text, nullable=False),
    Column("secret", LargeBinary, nullable=False),
)

# By buyer, the Apprise URL for their notices. It may hold a token.
addresses = Table(
    "tabularmark_addresses",
    metadata,
    Column("name", Text, ForeignKey("buyers.name"), primary_key=True),
    Column("secret", LargeBinary, nullable=False),
)

# The key rows of one release that a sheet of look-ups asks for.
sheets = Table(
    "tabularmark_sheets",
    metadata,
    Column("name", Text, primary_key=True),
    Column("dataset", Text, nullable=False),
    Column("release", Text, ForeignKey("releases.name"), nullable=False),
    Column("facts", JSON, nullable=False),
    Column("secret", LargeBinary, nullable=False),
)

# One for each release, buyer's seed and grant's view, named "release NAME", "seed NAME" or "view LABEL of ...".
commitments = Table(
    "tabularmark_commitments",
    metadata,
    Column("name", Text, primary_key=True),
    Column("digest", Text, nullable=False),
    Column("created", Double, nullable=False),
    Column("stamp", LargeBinary),  # an authority's answer, by RFC 3161
    Column("secret", LargeBinary, nullable=False),  # a release's opening. That of a seed is the seed itself
)

# For each day of a feed: the pieces of its packed source, and the keyed hashes of its ids.
days = Table(
    "tabularmark_days",
    metadata,
    Column("name", Text, primary_key=True),
    Column("release", Text, ForeignKey("releases.name"), nullable=False, index=True),
    Column("secret", LargeBinary, nullable=False),
)

# For each dataset that has had a rename: the present name of each column by its identity, where those differ.
namings = Table(
    "tabularmark_namings",
    metadata,
    Column("dataset", Text, primary_key=True),
    Column("names", JSON, nullable=False),
)

# The identities of rows that the seller has corrected, and the marks in them.
corrections = Table(
    "tabularmark_corrections",
    metadata,
    Column("name", Text, primary_key=True),
    Column("dataset", Text, nullable=False),
    Column("created", Double, nullable=False),
    Column("secret", LargeBinary, nullable=False),
)

# The addresses of pages in the Prefect UI.
pages = Table(
    "tabularmark_pages",
    metadata,
    Column("name", Text, primary_key=True),
    Column("address", Text, nullable=False),
)

# The tables whose `secret` is sealed under the master key, for the row's `name`.
ENCRYPTED = (
    keyring,
    buyers,
    datasets,
    releases,
    segments,
    decoys,
    overlaps,
    holdings,
    rosters,
    addresses,
    sheets,
    commitments,
    days,
    corrections,
)
