"""Segments of codebooks. Codebooks of format 1 stay whole in their releases' rows, where they are still read."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_table(
        "segments",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("dataset", sa.Text, sa.ForeignKey("datasets.name"), nullable=False, index=True),
        sa.Column("secret", sa.LargeBinary, nullable=False),
    )
