"""Pools as bytes. Whatever a released version wrote must stay readable; docs/architecture.md gives the formats."""
