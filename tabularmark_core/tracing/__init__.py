"""Tracing: align columns, match rows, weigh key cells, score buyers, decide.

Nothing before scoring can read a buyer's seed. That is what makes the p-values true.
"""
