"""The JavaScript client. This file lets the wheel carry it, for the server to serve."""
