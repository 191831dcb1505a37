"""What a barrier's derivatives tell: its ν, its local geometry, and whether it is a barrier."""
