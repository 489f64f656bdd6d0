"""Deliveries in sequence, what buyers of changes hold, recalls, and notices to buyers."""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    for name in ("published", "recalled", "forgotten"):
        op.add_column("releases", sa.Column(name, sa.Double))
    op.add_column("releases", sa.Column("kept_rows", sa.BigInteger))
    op.add_column("alerts", sa.Column("buyer", sa.Text))
    op.create_table(
        "tabularmark_ledger",
        sa.Column("dataset", sa.Text, primary_key=True),
        sa.Column("buyer", sa.Text, sa.ForeignKey("buyers.name"), primary_key=True),
        sa.Column("sequence", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("release", sa.Text, sa.ForeignKey("releases.name"), nullable=False),
        sa.Column("state", sa.Text, nullable=False),
        sa.Column("created", sa.Double, nullable=False),
        sa.Column("facts", sa.JSON, nullable=False),
    )
    op.create_table(
        "tabularmark_holdings",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("dataset", sa.Text, nullable=False),
        sa.Column("buyer", sa.Text, sa.ForeignKey("buyers.name"), nullable=False),
        sa.Column("sequence", sa.Integer, nullable=False),
        sa.Column("roster", sa.Text),
        sa.Column("secret", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "tabularmark_rosters",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("dataset", sa.Text, nullable=False),
        sa.Column("roster", sa.Text, nullable=False),
        sa.Column("secret", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "tabularmark_addresses",
        sa.Column("name", sa.Text, sa.ForeignKey("buyers.name"), primary_key=True),
        sa.Column("secret", sa.LargeBinary, nullable=False),
    )
