"""How well the parameters are identified, and tests that hold when they hardly are."""
