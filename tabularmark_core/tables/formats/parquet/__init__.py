"""Parquet, as a source or a suspect."""
