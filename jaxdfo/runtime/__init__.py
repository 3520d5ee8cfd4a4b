"""What every solver needs and none owns: checks, precision, batches, files."""
