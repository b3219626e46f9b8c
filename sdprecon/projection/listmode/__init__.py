"""Projects along any list of lines, with or without time of flight."""
