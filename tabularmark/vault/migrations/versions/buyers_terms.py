"""Buyers' display names, buyers who need a grant, and grants that end."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.add_column("buyers", sa.Column("display_name", sa.Text))
    op.add_column("buyers", sa.Column("needs_grant", sa.Boolean))
    op.add_column("tabularmark_grants", sa.Column("until", sa.Date))
