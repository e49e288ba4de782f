"""What the spare joints can be asked to do: one goal a file, with its equation on top."""
