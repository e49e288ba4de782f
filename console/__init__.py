"""The operator's console: the cell in a browser, by way of `ulna.Client` alone."""
