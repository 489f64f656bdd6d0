"""Record linkage: which of a suspect's rows and columns are which of ours. Nothing here can read a seed.

The suspect needs no key column, row order or column names. Its rows are looked up among the kept rows, which are the
key rows, where some copies differ from the source, and the control rows, which no copy changes.

1. `reference` holds the kept rows and describes their columns.
2. `anchors` finds a few pairs of rows that share rare values. Where it finds none, `guesses` proposes how the columns
   line up from their names and distributions.
3. `schema_matching` learns a `mapping` from those pairs: which column is which, under what `conversions` and with how
   much `noise`. That links more rows, from which it learns again. `support` picks the pairs to learn from.
4. `match` links every row. `blocking` proposes and scores pairs, `search` takes that through a codebook of any size,
   `skipping` leaves out the segments that cannot match, and `calibration` tells true matches from chance ones.
5. `rework` reads a marked column back where the leaker has put it through a formula.

Those steps start from samples of the suspect. `joins` goes through all its rows, for a few of ours among many others.
"""
