"""How the tissue moves along the probe."""
