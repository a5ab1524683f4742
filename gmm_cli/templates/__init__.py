"""From the model section of a spec to a moment model."""
