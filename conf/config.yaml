# Each group follows the method unless it is chosen on the command line.
defaults:
  - _self_
  - problem: ???
  - method: conditional
  - published/usual@published
  - optional published: ${problem}
  - network: ${method}
  - sampler: ${method}
  - loss: ${method}
  - optimizer: ${method}
  - trainer: ${method}
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0        # weights and batches; the paths have sampler.seed
device: auto   # auto, cpu, cuda or cuda:N
threads: auto  # CPU threads

hydra:
  run:
    dir: outputs/${hydra.runtime.choices.problem}/${now:%Y-%m-%d_%H-%M-%S_%f}
  output_subdir: null  # martnet writes .hydra/ itself, once it knows that the folder is free
  callbacks:
    watch:
      _target_: martnet_cli.cli.sweeps.Watch
  job:
    chdir: false
