"""The command. Its workers cannot import this file, so their code is in `batch`."""

from benchmarks.fuzz.batch import main

main()
