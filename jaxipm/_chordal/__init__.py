"""Splits sparse matrix inequalities into small ones, on the cliques of a chordal pattern."""
