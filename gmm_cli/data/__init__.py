"""Reading files and selecting the estimation sample."""
