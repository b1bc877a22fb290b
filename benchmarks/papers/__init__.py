"""The experiments of the papers behind the front ends, repeated on public recordings."""
