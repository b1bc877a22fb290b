"""The running server: its listening socket, its workers, and their signals."""
