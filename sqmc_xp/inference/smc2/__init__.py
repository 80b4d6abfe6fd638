"""SMC squared and its parts."""
