"""Decoys, grants, and the grants that each copy was made under."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.create_table(
        "tabularmark_decoys",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("secret", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "tabularmark_grants",
        sa.Column("buyer", sa.Text, sa.ForeignKey("buyers.name"), primary_key=True),
        sa.Column("dataset", sa.Text, primary_key=True),
        sa.Column("terms", sa.JSON(none_as_null=True)),
    )
    op.add_column("copies", sa.Column("grants", sa.JSON(none_as_null=True)))
