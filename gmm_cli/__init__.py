"""The Generalized Method of Moments from a YAML spec."""
