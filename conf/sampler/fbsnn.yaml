defaults: [conditional]
