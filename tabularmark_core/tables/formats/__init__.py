"""File formats: how each is recognised, and where its table, rows and fields are."""
