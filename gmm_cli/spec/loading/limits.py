"""How large a spec may be. Each limit is far above real use."""

MAX_BYTES = 500_000
MAX_VALUES = 50_000
"""Values in one file, with its aliases expanded."""
MAX_DEPTH = 32
MAX_EXTENDED_FILES = 32
MAX_MODELS = 1000
"""Models from one file: its `models`, each times its `sweep`."""
MAX_SWEPT_KEYS = 50
MAX_VALUES_OF_ALL_MODELS = 1_000_000
MAX_FAULTS = 30
"""Faults shown at once."""
