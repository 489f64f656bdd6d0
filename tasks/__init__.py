"""Thin Prefect tasks, and under them a subpackage for each outside thing. The subpackages do not import Prefect."""
