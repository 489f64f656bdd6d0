"""The rules that a source keeps. A copy that broke one would be wrong to an honest buyer, and a map to a leaker."""
