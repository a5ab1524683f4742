"""What the starter specs of all templates are made from."""
