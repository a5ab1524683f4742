"""The engine for data that are larger than memory."""
