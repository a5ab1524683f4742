"""What follows from a model's predictor: its fit, fitted values and marginal effects."""
