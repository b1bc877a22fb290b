"""Making models from paired or simulated recordings."""
