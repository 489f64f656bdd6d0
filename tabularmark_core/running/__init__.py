"""Work on a table's parts: who does it, and where its results wait."""
