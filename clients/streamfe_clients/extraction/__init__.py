"""What `streamfe extract` does: find the recordings, run a front end on each, keep the result."""
