"""The default method on a function of many outputs: residuals, or a value and its constraints."""
