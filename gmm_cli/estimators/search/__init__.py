"""The search for the minimum of an objective."""
