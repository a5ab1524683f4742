"""Ways to choose the parameters of a moment model."""
