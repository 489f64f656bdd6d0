"""Marks that reached another source, and so accuse nobody."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.create_table(
        "tabularmark_overlaps",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("dataset", sa.Text, sa.ForeignKey("datasets.name"), nullable=False),
        sa.Column("release", sa.Text, sa.ForeignKey("releases.name"), nullable=False),
        sa.Column("secret", sa.LargeBinary, nullable=False),
    )
