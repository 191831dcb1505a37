"""Reads the jaxpr of a function as terms on sparse maps."""
