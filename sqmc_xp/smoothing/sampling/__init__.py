"""The ways to draw whole paths backwards, and their driver."""
