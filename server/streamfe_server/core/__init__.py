"""A stream's whole life (limits, pacing, publishing, draining), with no sockets."""
