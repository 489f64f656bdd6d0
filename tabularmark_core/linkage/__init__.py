"""Record linkage: which of a suspect's rows and columns are which of ours. Nothing here can read a seed."""
