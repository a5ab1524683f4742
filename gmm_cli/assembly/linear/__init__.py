"""Linear equations: their terms, their rows and their model."""
