"""The steps of a release, without Prefect: add a dataset, read its source, make and deliver copies."""
