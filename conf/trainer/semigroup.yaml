defaults: [conditional, _self_]
tolerance: null
