"""The default method: a predictor-corrector on the homogeneous self-dual embedding."""
