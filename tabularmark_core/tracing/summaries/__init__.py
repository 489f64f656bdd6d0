"""Traces sums and means of a marked column. A sum is linear in the marks, so what is left of it weighs them.

1. `groupings` tells from the kept rows alone whether a table may be a summary, and by which `dimensions`.
2. `unmarked` restores the source, with what each mark would add to it and take from it.
3. `queries` finds the statistic and the filter that reproduce the suspect, among all the `filters` on one column.
   `grouped` works each query out, and `fit` says how closely it does.
4. `weighing` turns what is left in each group into `Evidence`.
"""
