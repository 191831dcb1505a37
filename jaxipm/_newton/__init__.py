"""The Newton system that every method and the derivatives share."""
