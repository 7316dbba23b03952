"""The three papers' experiments. Each paper's file has `cases(quick)` and `results(fits)`."""
