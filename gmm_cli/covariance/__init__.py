"""Estimates of S, the covariance of the moments."""
