# (martingale^martingale_power + normal^normal_power + the others, each weighted)^total_power
martingale: 1
boundary: ${published.boundary}
feynman_kac: ${published.feynman_kac}
normal: ${published.normal}
eigenvalue_change: ${published.eigenvalue_change}
martingale_power: ${published.martingale_power}
normal_power: 1
total_power: ${published.total_power}
