"""The Prefect flows: release, investigation and the watcher."""
