defaults: [soap]
