"""The form of a do-file: its lines, macros, loops, and the parts of a command."""
