"""Validation with Great Expectations, exact for tables of any size. No result holds a cell."""
