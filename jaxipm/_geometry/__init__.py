"""What methods and analyses both need of a barrier: its metric, its ν, and step lengths."""
