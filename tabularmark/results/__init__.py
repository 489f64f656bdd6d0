"""What the public `Workspace` returns, and the commands print."""
