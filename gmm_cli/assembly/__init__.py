"""What templates share in building a moment model."""
