"""How the flows run: the Prefect server, schedules, triggers, `serve` and work pools."""
