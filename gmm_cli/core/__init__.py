"""Errors, linear algebra, distributions and parallel work."""
