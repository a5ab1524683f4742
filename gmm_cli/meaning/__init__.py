"""Checks that a spec means what its writer thinks, over kinds and what terms are built on."""
