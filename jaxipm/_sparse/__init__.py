"""Sparse matrices with static patterns, their algebra, and their factorisation."""
