"""Writing, reading and presenting MCAP captures."""
