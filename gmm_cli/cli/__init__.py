"""The commands. Only this layer prints."""
