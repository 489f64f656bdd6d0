"""Traces sums and means of a marked column by group.

A sum is linear in the marks, and a mean nearly so. So what is left of a figure, once the figure that the source gives
is taken off, weighs the marks in its group. No step reads a seed, so any number of queries may be tried.

1. `groupings` tells from the kept rows alone whether a table may be a summary, and by which `dimensions`. It compares
   the table's labels with our `labels`.
2. `unmarked` restores the source, with what each mark would add to it and take from it.
3. `search` finds the statistic and the filter that reproduce the suspect, among all the `filters` on one column.
   `grouped` works each query out, and `fit` says how closely it does.
4. `weighing` turns what is left in each group into `Evidence`.
"""
