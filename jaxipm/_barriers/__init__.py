"""Barriers: the algebra, the symmetric cones and the catalogue."""
