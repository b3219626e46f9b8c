"""The parts of reproduce_paper.py. They use only the public API of sdprecon."""
