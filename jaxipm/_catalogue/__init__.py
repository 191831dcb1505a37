"""The ready-made cones and sets, each a formula with its ν and an interior point."""
