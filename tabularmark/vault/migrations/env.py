"""Alembic runs this inside the transaction that `migrating.migrate` holds."""

from alembic import context

from tabularmark.vault.schema import VERSION_TABLE

connection = context.config.attributes["connection"]
context.configure(connection=connection, transactional_ddl=True, version_table=VERSION_TABLE)
context.run_migrations()
