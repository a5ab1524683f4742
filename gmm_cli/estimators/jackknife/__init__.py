"""Jackknife GMM and JIVE."""
