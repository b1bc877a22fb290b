"""What `streamfe record` does: published audio into files that can be replayed."""
