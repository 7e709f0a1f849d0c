"""Run many random problem files, and keep the folder of each that fails."""

import argparse
import logging
import shutil
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import torch

from benchmarks.fuzz import answers, crashes
from benchmarks.harness import RESULTS

FAILURES = ("wrong", "failed")


def _outcome(options: argparse.Namespace, seed: int) -> str:
    folder = RESULTS / "fuzz" / options.search / str(seed)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    torch.set_num_threads(1)
    try:
        if options.search == "answers":
            logging.disable()
            found = answers.outcome(seed, folder, options.seconds)
        else:
            found = crashes.outcome(seed, folder)
    except Exception:
        found = f"failed: {traceback.format_exc(limit=-4)}"
    if found.startswith(FAILURES):
        return f"{found}\n    See {folder}."
    shutil.rmtree(folder)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("search", choices=["answers", "crashes"])
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--seeds", type=int, nargs="+", help="in place of --first and --count")
    parser.add_argument("--seconds", type=float, default=8, help="for each answer")
    parser.add_argument("--jobs", type=int, help="by default one for each core")
    options, counts = parser.parse_args(), Counter[str]()
    seeds = options.seeds or range(options.first, options.first + options.count)
    with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
        for seed, found in zip(seeds, pool.map(partial(_outcome, options), seeds), strict=True):
            counts[found.partition(":")[0]] += 1
            print(seed, found, flush=True)
    print(dict(counts))
    raise SystemExit(any(counts[word] for word in FAILURES))
