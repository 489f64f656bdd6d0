"""Measures what marks cost buyers and what they withstand, with throw-away secrets."""
