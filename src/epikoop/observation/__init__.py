"""How flows become reports: delays, sums over days, and noise."""
