"""Alembic migrations. Opening a vault applies those that it lacks."""
