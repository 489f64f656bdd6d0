"""Measurements of speed, of tracing and of the paper's results. Each package's README has its command and figures."""
