"""Particle marginal Metropolis-Hastings and its parts."""
