"""Glue around JAX: pytrees, tracing, loops and batching. Nothing here knows about barriers."""
