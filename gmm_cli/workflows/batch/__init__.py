"""Running many models at once."""
