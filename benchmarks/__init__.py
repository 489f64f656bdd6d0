"""Measurements behind the figures in docs/. Each runs as a module; the Makefile has the commands."""
