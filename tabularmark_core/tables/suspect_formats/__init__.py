"""The formats in which leaks turn up. Nothing in them is run, expanded or fetched."""
