"""The methods, one LightningModule a file, and their base classes. `networks` holds their parts."""
