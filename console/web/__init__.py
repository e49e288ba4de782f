"""The web server, and the queue from its thread."""
