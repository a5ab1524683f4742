"""Generalised empirical likelihood."""
