"""From steps to goals: their order, rehearsal and planning."""
