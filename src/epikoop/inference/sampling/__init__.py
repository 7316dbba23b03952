"""Sampling the true posterior of a fit. `inference.draws` is the way in."""
