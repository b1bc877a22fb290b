"""What `streamfe check` does: reports on recordings and streams, and their formats."""
