"""The streamfe service."""
