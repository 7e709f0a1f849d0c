defaults: [gated]
