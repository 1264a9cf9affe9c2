"""Sums of exponentials of Gaussians against levels, by "auto" or by the paper's methods."""
