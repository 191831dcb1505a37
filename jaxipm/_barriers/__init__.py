"""The `Barrier` class, its algebra, and the Jordan algebras of the symmetric cones."""
