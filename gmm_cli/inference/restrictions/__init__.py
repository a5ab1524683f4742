"""Functions of the parameters: derived quantities, and tests of restrictions."""
