"""From a YAML file to validated specs. `load` is the way in."""
