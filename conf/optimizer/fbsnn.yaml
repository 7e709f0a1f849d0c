defaults: [adam]
