"""A dynamic study: its frames' solutions, the files that let it resume, and its run."""
