"""From a trained method to estimates, intervals, forecasts and scenarios."""
