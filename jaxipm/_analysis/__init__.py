"""What can be learnt about a barrier from its derivatives: ν, its geometry, and whether it is one."""
