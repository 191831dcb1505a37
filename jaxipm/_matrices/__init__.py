"""Functions of symmetric and Hermitian matrices, and their packing as vectors."""
