"""From bytes and files to frames of samples."""
