"""Plans the joints along a whole hand path. `planner.plan` is the way in."""
