"""The data: reading them, their labels, and their place on the device."""
