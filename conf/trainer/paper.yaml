defaults: [conditional, _self_]
steps: ${published.epochs}
tolerance: null
