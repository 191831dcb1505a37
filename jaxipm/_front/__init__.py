"""The front doors: they check arguments, build the problem and call a method."""
