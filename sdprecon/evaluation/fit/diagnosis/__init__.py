"""The remedies that are tried on a misfit, and the words for those that remove it."""
