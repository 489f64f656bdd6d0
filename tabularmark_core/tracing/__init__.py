"""Tracing, in six steps with a module each. `trace.py` reads as them.

    anchor   finds a few suspect rows that are surely ours
    align    learns from them which column is which, and how each was disturbed
    match    looks every suspect row up on the mapped columns
    weigh    gives each key cell a weight
    score    adds up the weights of the marks that each buyer carries
    decide   accuses, or says what was missing

Nothing before scoring can read a buyer's seed. That is what makes the p-values true, so no threshold in these modules
can put an innocent buyer at risk. They decide whether a guilty one is caught, and whether a file is called ours.
"""
