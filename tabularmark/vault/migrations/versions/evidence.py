"""Sheets of look-ups, and commitments with their time stamps."""

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"


def upgrade() -> None:
    op.create_table(
        "tabularmark_sheets",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("dataset", sa.Text, nullable=False),
        sa.Column("release", sa.Text, sa.ForeignKey("releases.name"), nullable=False),
        sa.Column("facts", sa.JSON, nullable=False),
        sa.Column("secret", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "tabularmark_commitments",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("digest", sa.Text, nullable=False),
        sa.Column("created", sa.Double, nullable=False),
        sa.Column("stamp", sa.LargeBinary),
        sa.Column("secret", sa.LargeBinary, nullable=False),
    )
