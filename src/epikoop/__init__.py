"""Fit compartmental epidemic models to data."""
