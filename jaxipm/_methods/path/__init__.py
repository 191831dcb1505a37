"""The methods that follow the central path from inside the feasible set."""
