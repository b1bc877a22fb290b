"""Named streams and their subscribers, in one process or through Redis."""
