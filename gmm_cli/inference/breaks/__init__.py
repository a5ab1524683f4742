"""Tests of whether the parameters change at some date."""
