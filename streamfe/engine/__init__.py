"""What runs the stages: the compiler glue, vector arithmetic, the driver, snapshots."""
