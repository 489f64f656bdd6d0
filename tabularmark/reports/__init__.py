"""What people read: HTML reports, and artifacts for the Prefect UI."""
