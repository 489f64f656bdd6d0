"""The days that a feed keeps, and a state for each copy, which stood in place of its stamp."""

import sqlalchemy as sa
from alembic import op

revision = "0009"
down_revision = "0008"

# The state that each of these words meant when it stood in a copy's `stamp`.
_STATES = {"collected": "collected", "wanted again": "owed", "removed": "removed", "forgone": "forgone"}


def upgrade() -> None:
    op.create_table(
        "tabularmark_days",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("release", sa.Text, sa.ForeignKey("releases.name"), nullable=False, index=True),
        sa.Column("secret", sa.LargeBinary, nullable=False),
    )
    op.add_column("copies", sa.Column("state", sa.Text, nullable=False, server_default="owed"))
    copies = sa.table("copies", sa.column("state"), sa.column("stamp"), sa.column("delivered"))
    op.execute(copies.update().where(copies.c.delivered.is_not(None)).values(state="delivered"))
    for stamp, state in _STATES.items():
        op.execute(copies.update().where(copies.c.stamp == stamp).values(state=state, stamp=None))
