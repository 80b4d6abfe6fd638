"""The filter step, and the drivers and results around it."""
