"""The experiments of the paper's section 4, run with this library."""
