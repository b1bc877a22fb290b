"""What `streamfe check` finds in audio with known faults, and the fitting of its model."""
