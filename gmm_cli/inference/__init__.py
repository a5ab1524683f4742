"""Tests, diagnostics and confidence sets for a fitted model."""
