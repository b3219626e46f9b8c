scanner: {detectors: 48, radius_mm: 250, bins: 21}
image: {shape: 20, fov_mm: 300}
input: {phantom: uniform, simulation: {counts: 1e5, seed: 7}}
prior: {beta: 0.5, gamma: 2, epsilon: 1e-3}
algorithm:
  name: sdp-p2
  subsets: 4
  iterations: 6
  start: uniform
  t: 1e-4
  parameters:
    sdp-p2:
      4: {lambda0: 0.5, a: 0.2, rho: 2, delta1: 3, nu1: 0.8, nu2: 1.8}
