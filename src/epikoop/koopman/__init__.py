"""Dictionaries of observables, EDMD and spectra."""
