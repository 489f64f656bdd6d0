"""Alerts: what they say, and sending them from the vault's outbox through Apprise."""
