"""The master's sockets: clients' requests, streamed targets and telemetry."""
