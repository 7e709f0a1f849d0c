defaults: [conditional, _self_]
mode: ${published.mode}
paths: ${published.paths}
dt: ${published.dt}
horizon: ${published.horizon}
start: center
refresh: 100
