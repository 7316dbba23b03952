"""Error metrics, forecast scores and backtests."""
