"""What renamed columns are called now."""

import sqlalchemy as sa
from alembic import op

revision = "0010"
down_revision = "0009"


def upgrade() -> None:
    op.create_table(
        "tabularmark_namings",
        sa.Column("dataset", sa.Text, primary_key=True),
        sa.Column("names", sa.JSON, nullable=False),
    )
