"""Data that a random process makes."""
