"""Adding, assessing and granting a dataset. Each is tried on its source under throw-away secrets."""
