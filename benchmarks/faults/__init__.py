"""A seeded campaign of faults against the real processes of `ulna run`. See docs/faults.md."""
