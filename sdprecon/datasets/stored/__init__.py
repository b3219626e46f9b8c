"""The folders that hold a dataset: those of `simulate` and `prepare`, and PETRIC's."""
