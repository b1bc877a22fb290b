"""What is served over HTTP: the routes, who may use them, and the monitor."""
