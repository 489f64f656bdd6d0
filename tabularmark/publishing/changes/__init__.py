"""Delivering only what has changed, as files or as commits to a Delta table."""
