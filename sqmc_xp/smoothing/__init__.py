"""The smoothers, one to a file, on a shared backward kernel."""
