"""Tries what a release and an investigation will need, before they need it."""
