"""The one problem form that every method solves, and what a solve returns."""
