"""`streamfe clean`: recordings in, and the same without their echo and noise out."""
