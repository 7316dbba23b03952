"""What drives the flows: constant and drifting rates, their priors, and the diseases that set them."""
