"""What it takes to search a table for our marks, whether it is a suspect or a new source."""
