"""From files and simulations to observation streams."""
