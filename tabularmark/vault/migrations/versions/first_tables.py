"""The first tables."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def _required(**types: object) -> list[sa.Column[object]]:
    """Returns a column that may not be null for each name and type."""
    return [sa.Column(name, kind, nullable=False) for name, kind in types.items()]  # type: ignore[arg-type]


def _optional(**types: object) -> list[sa.Column[object]]:
    """Returns a column that may be null for each name and type."""
    return [sa.Column(name, kind) for name, kind in types.items()]  # type: ignore[arg-type]


def _name_as_key() -> sa.Column[str]:
    return sa.Column("name", sa.Text, primary_key=True)


def _id_as_key() -> sa.Column[int]:
    return sa.Column("id", sa.Integer, primary_key=True, autoincrement=False)


def upgrade() -> None:
    op.create_table("keyring", _name_as_key(), *_required(secret=sa.LargeBinary, audit_head=sa.Text))
    op.create_table(
        "buyers",
        _name_as_key(),
        *_required(secret=sa.LargeBinary, added=sa.Double, delivery=sa.JSON),
        *_optional(retired=sa.Double),
    )
    op.create_table("datasets", _name_as_key(), *_required(secret=sa.LargeBinary))
    op.create_table(
        "releases",
        _name_as_key(),
        sa.Column("dataset", sa.Text, sa.ForeignKey("datasets.name"), nullable=False),
        *_required(number=sa.Integer, source_digest=sa.Text, created=sa.Double, details=sa.JSON, secret=sa.LargeBinary),
        sa.UniqueConstraint("dataset", "source_digest", name="one_release_for_a_source"),
    )
    op.create_table(
        "copies",
        sa.Column("release", sa.Text, sa.ForeignKey("releases.name"), primary_key=True),
        sa.Column("buyer", sa.Text, sa.ForeignKey("buyers.name"), primary_key=True, index=True),
        *_optional(uri=sa.Text, sha256=sa.Text, changed_cells=sa.BigInteger, delivered=sa.Double),
    )
    op.create_table(
        "drops",
        sa.Column("id", sa.Text, primary_key=True),
        *_required(uri=sa.Text, again=sa.Boolean, attempts=sa.Integer),
        *_required(seen=sa.Double, announced=sa.Double, due=sa.Double),
        sa.Column("sha256", sa.Text, index=True),
        *_optional(closed=sa.Double),
    )
    op.create_table(
        "findings",
        _id_as_key(),
        *_required(created=sa.Double, file=sa.Text),
        *_optional(sha256=sa.Text, finding=sa.JSON, error=sa.Text, report=sa.Text),
    )
    op.create_table(
        "alerts",
        _id_as_key(),
        *_required(created=sa.Double, title=sa.Text, body=sa.Text, reached=sa.JSON, attempts=sa.Integer, due=sa.Double),
        *_optional(delivered=sa.Double),
    )
    op.create_table("audit", _id_as_key(), *_required(entry=sa.Text, seal=sa.Text))
    _make_audit_append_only()


def _make_audit_append_only() -> None:
    if op.get_bind().dialect.name == "sqlite":
        for action in ("UPDATE", "DELETE"):
            op.execute(
                f"CREATE TRIGGER audit_no_{action.lower()} BEFORE {action} ON audit "
                "BEGIN SELECT RAISE(ABORT, 'the audit trail is append-only'); END"
            )
        return
    op.execute(
        "CREATE FUNCTION refuse_audit_change() RETURNS trigger LANGUAGE plpgsql AS "
        "$$ BEGIN RAISE EXCEPTION 'the audit trail is append-only'; END $$"
    )
    op.execute(
        "CREATE TRIGGER audit_append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON audit "
        "FOR EACH STATEMENT EXECUTE FUNCTION refuse_audit_change()"
    )
