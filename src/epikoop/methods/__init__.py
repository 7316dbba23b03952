"""The fitting methods, one LightningModule a file, and the parts they share."""
