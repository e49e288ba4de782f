"""The real-time figures: wake-up lateness, CPU share, high rates, and force to command."""
