"""The optimizers. Import them from the package root."""
