"""Selling a buyer some of a table's rows and columns."""
