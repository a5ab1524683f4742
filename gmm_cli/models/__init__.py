"""Moment models and the equations they are made of."""
