"""Benchmarks and the paper's figures. Run them through the Makefile; they are not installed."""
