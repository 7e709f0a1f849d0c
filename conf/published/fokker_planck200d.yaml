# Section 5.2.2: 1,300 steps. Stored, the paths would take 25 GB.
defaults: [fokker_planck5d, _self_]
mode: stream
paths: 24000
dt: 0.006923076923076923
batch: [120, 960]
