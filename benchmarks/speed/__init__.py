"""Speed and memory, each beside its baseline."""
