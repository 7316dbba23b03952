"""Compartment models and their simulators."""
