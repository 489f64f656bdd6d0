"""What it takes to notice that work has stopped, or that a delivered copy has changed."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("copies", sa.Column("stamp", sa.Text))
    op.create_table(
        "tabularmark_attempts",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("dataset", sa.Text, nullable=False),
        sa.Column("began", sa.Double, nullable=False),
        sa.Column("alive", sa.Double, nullable=False),
    )
    op.create_table(
        "tabularmark_moments",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("at", sa.Double, nullable=False),
    )
